"""A paragraph for the methods section of a paper, with the numbers of one fit."""

import math
import re
from collections.abc import Iterator

from bayesfilm.checks.fitted_model import NOTABLE_PRIOR_SHARE
from bayesfilm.checks.mesh_error import MeshError
from bayesfilm.checks.provenance import Run
from bayesfilm.checks.residuals import ResidualSummary
from bayesfilm.checks.review import Review
from bayesfilm.checks.verdicts import resting_text
from bayesfilm.checks.wording import listed

_ALL = 1000
_ARGUMENTS = {
    "sd": "standard deviation",
    "sigma": "log standard deviation",
    "low": "lower bound",
    "high": "upper bound",
}
_LEVELS = {
    "sd": "scale",
    "relative": "relative scale",
    "sd_column": "each reading's own error from the column",
    "dof": "degrees of freedom",
    "correlation_time": "correlation time",
    "white": "independent part",
}


def methods_paragraph(review: Review, run: Run) -> str:
    sentences = [*_model(review, run), *_inference(review), *_limits(review)]
    return " ".join(sentences)


def methods_with_equations(review: Review, run: Run) -> str:
    """The paragraph names no reaction, wall or tank, so a reader needs these to repeat the fit."""
    equations = review.fields.equations if review.fields else {}
    listings = ("\n".join([f"Experiment {name}:", *own]) for name, own in equations.items())
    return "\n\n".join([methods_paragraph(review, run), *listings])


def _model(review: Review, run: Run) -> Iterator[str]:
    yield (
        "A reaction–diffusion model of the biofilm, based on Brander, Lesnic and Cao "
        f"(arXiv:2301.07540), was fitted with bayesfilm {run.versions['bayesfilm']}."
    )
    data = (
        f"{own.count:,} reading{'s' * (own.count != 1)} of {name}, with {_errors(own)}"
        + f", {own.censored:,} of them censored" * bool(own.censored)
        for name, own in review.residuals.measurements.items()
    )
    yield f"The data were {'; '.join(data)}."
    pools = review.populations.populations if review.populations else {}
    for name, pool in pools.items():
        law = "lognormal" if pool.logarithmic else "normal"
        yield (
            f"Each of the {len(pool.copies)} {pool.per}s had its own {name}, from a {law} "
            "population whose centre is reported."
        )
    for name, function in review.functions.functions.items() if review.functions else ():
        yield (
            f"{name} varied with {function.along}, as its level times the exponential of a "
            f"Gaussian process with a squared-exponential covariance ({function.prior})."
        )
    pooled = {copy for pool in pools.values() for copy in pool.copies}
    priors: dict[str, list[str]] = {}
    for name, own in review.points.parameters.items():
        if name in pooled:
            continue
        declared, copy, _ = name.partition("[")
        named = f"each {declared}" if copy else name
        unknowns = priors.setdefault(_worded_prior(own.prior, own.unit), [])
        unknowns += [named] * (named not in unknowns)
    told = (f"for {listed(names, _ALL)}, {prior}" for prior, names in priors.items())
    yield f"The priors were: {'; '.join(told)}."
    if (share := review.failures.failures.prior_share) > NOTABLE_PRIOR_SHARE:
        yield f"The model had no solution for about {share:.0%} of the prior, which was left out."
    if fixed := review.provenance.worded_fixed:
        units = listed(review.provenance.worded_units)
        yield f"The other parameters were {listed(fixed, _ALL)}{f', with {units}' * bool(units)}."


def _worded_prior(prior: str, unit: str) -> str:
    """From "normal(mean=1, sd=2)" to "normal with mean 1 h and standard deviation 2 h"."""

    def argument(name: str, value: str) -> str:
        own_unit = "" if name in ("sigma", "shape") else unit
        return f"{_ARGUMENTS.get(name, name)} {value} {own_unit}".rstrip()

    def worded(call: re.Match[str]) -> str:
        return " with " + listed(argument(*own.split("=")) for own in call[1].split(", "))

    return re.sub(r"\((\w+=[^()]*)\)", worded, prior)


def _errors(measurement: ResidualSummary) -> str:
    noise = measurement.noise_keys
    law = noise.pop("distribution").replace("student", "Student")
    levels = ", ".join(f"{_LEVELS.get(key, key)} {value}" for key, value in noise.items())
    return f"{law} errors ({levels})"


def _inference(review: Review) -> Iterator[str]:
    if not review.convergence:
        yield (
            "The posterior mode was found by least squares from "
            f"{review.modes.minima.starts} starts, with 90% intervals by Laplace's approximation."
        )
        return
    run = review.convergence.convergence
    yield (
        f"The posterior was sampled with emcee (Foreman-Mackey et al. 2013), giving {run.draws:,} "
        f"draws in {run.ensembles} chains."
    )
    if review.convergence.converged:
        yield (
            f"R-hat was at most {math.ceil(1000 * run.max_r_hat) / 1000:.3f} and the bulk "
            f"effective sample size at least {math.floor(run.min_ess_bulk):,} "
            "(Vehtari et al. 2021)."
        )
    else:
        yield "The sampler did not converge."
    if isinstance(review.mesh, MeshError) and review.mesh.mesh_check.passed:
        shift = max(abs(own.shift) for own in review.mesh.mesh_check.parameters.values())
        yield (
            "Refining the numerical mesh moved no posterior mean by more than "
            f"{math.ceil(100 * shift) / 100:.2f} standard deviations."
        )
    yield "Estimates are posterior medians with central 90% credible intervals."


def _limits(review: Review) -> Iterator[str]:
    estimates = review.estimates.parameters if review.estimates and review.model_fits else {}
    if apart := [name for name, own in estimates.items() if own.separate_modes]:
        yield f"The data left separate modes of {listed(apart, _ALL)}."
    estimates = {name: own for name, own in estimates.items() if name not in apart}
    for name, own in estimates.items():
        if own.verdict == "identified" and own.rests_on:
            yield f"The interval of {name} {resting_text(name, own.rests_on)}."
    for verdict, effect in (("weak", "only weakly informed"), ("prior", "did not determine")):
        if names := [name for name, own in estimates.items() if own.verdict == verdict]:
            yield f"The data {effect} {listed(names, _ALL)}."
    if warnings := [own.title for own in review.findings if own.level == "warning"]:
        yield f"[Unresolved warnings: {'; '.join(warnings)}.]"
