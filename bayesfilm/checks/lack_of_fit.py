"""Whether the model misses the shape of the data, by more than their own scatter allows."""

from dataclasses import dataclass

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.checks.coordinates import coordinates
from bayesfilm.checks.diagnostic import Diagnostic
from bayesfilm.checks.fitted_model import FittedModel
from bayesfilm.checks.misfit_detection import (
    FALSE_ALARM,
    FailedTest,
    Yardstick,
    failed_test,
    lacks_yardstick,
)
from bayesfilm.checks.noise_advice import inferred_levels
from bayesfilm.checks.prior_conflict import prior_conflicts, pushed_to_edges
from bayesfilm.checks.residual_series import Residuals, rms
from bayesfilm.checks.smooth_trend import ORDERS, Design, smoothed
from bayesfilm.checks.wording import Finding, Level, listed, number

# In a single series, a trend this many times the roughness is more than correlated noise gives.
_BEYOND_DRIFT = 4.0
_GROSS = 0.1  # of the readings' range
_BETTER = 0.9  # of the residuals' root mean square
_SELDOM_NOISE = "Correlated noise seldom gives so smooth a curve, but only replicates rule it out."
_CONFOUNDED = "Without replicates, such a misfit and correlated noise cannot be told apart."
_SHARED = (
    "Noise seldom moves every replicate the same way. Look at the data with the fit, and fit "
    "again without correlation_time before you quote any estimate."
)
_YARDSTICKS: dict[Yardstick, str] = {
    "replicates": "the scatter between replicates",
    "stated noise": "the stated noise",
    "roughness": "the scatter from one reading to the next",
}


@dataclass(frozen=True)
class Misfit:
    """The smooth part of one measurement's residuals."""

    yardstick: Yardstick
    ratio: float  # of its root mean square to the yardstick
    p: float
    certain: bool  # False if correlated or understated noise could look the same
    along: str  # "time", "position" or a condition
    start: float  # of the stretch that is missed most
    end: float
    at: float
    largest: float  # reading less fit at `at`, in the unit of the readings
    priors: list[str]  # the unknowns whose priors force it


@dataclass(frozen=True)
class LackOfFit(Diagnostic):
    lack_of_fit: dict[str, Misfit]  # by measurement; empty if the model fits


def lack_of_fit(fitted: FittedModel) -> LackOfFit:
    misfits, findings = {}, []
    for name, residuals in fitted.residuals.items():
        if test := failed_test(fitted, residuals):
            misfits[name], finding = _described(fitted, residuals, test)
            findings.append(finding)
        else:
            findings += _absorbed_by_noise(fitted, residuals)
    few = [name for name, own in fitted.residuals.items() if lacks_yardstick(own)]
    if few and not misfits:
        findings.append(_too_few_readings(few))
    return LackOfFit(misfits, findings=findings)


def model_fits(fitted: FittedModel) -> bool:
    return not fitted.run(lack_of_fit).lack_of_fit


def _described(
    fitted: FittedModel, residuals: Residuals, test: FailedTest
) -> tuple[Misfit, Finding]:
    design = residuals.design
    trend, scatter = smoothed(residuals.levels_off, design, test.order)
    roughness = np.fmin(scatter, smoothed(residuals.levels_off, design, 2 * test.order)[1])
    if not test.smooth:
        trend = residuals.levels_off
    ratio = rms(trend) / (1 if test.yardstick == "stated noise" else max(roughness, 1e-12))
    worst, start, end = _worst_stretch(trend, design)
    here = (design.curve == design.curve[worst]) & (design.at == design.at[worst])
    pulling = _pulled_by_outliers(fitted, residuals)
    certain = test.smooth and not pulling
    if test.yardstick != "replicates":
        certain &= rms(trend) > _BEYOND_DRIFT * roughness
    misfit = Misfit(
        yardstick=test.yardstick,
        ratio=ratio,
        p=test.p,
        certain=bool(certain),
        along=residuals.along,
        start=start,
        end=end,
        at=design.at[worst],
        largest=residuals.errors[here].mean(),
        priors=_forcing_priors(fitted, residuals),
    )
    title = f"The model {'does' if certain else 'may'} not fit {residuals.name}"
    if misfit.priors:
        title = (
            f"The prior of {listed(misfit.priors)} keeps the model from fitting {residuals.name}"
        )
    sentences = [_where(residuals, misfit, worst), _cause(fitted, misfit, test, pulling)]
    return misfit, Finding("warning", "model", title, " ".join(sentences))


def _too_few_readings(names: list[str]) -> Finding:
    text = (
        "With so few readings, no replicates and an unknown noise level, even a large misfit "
        "passes for noise. Look at the data with the fit, and ask whether your instrument "
        "could scatter that much. Replicates or a stated noise level would tell."
    )
    title = f"Too few readings of {listed(names)} to test the model's fit"
    return Finding("note", "untested", title, text)


def _absorbed_by_noise(fitted: FittedModel, residuals: Residuals) -> list[Finding]:
    """An inferred correlation can take up any smooth misfit, even one that replicates share."""
    inferred = "correlation_time" in inferred_levels(fitted.problem, residuals.noise)
    if not inferred:
        return []
    trend, roughness = smoothed(residuals.levels_off, residuals.design, ORDERS[-1])
    if not rms(trend) > _BEYOND_DRIFT / 2 * roughness:
        return []
    yardstick, meaning = _YARDSTICKS["roughness"], _CONFOUNDED
    title = f"{residuals.name}: correlated noise cannot be told from a misfit here"
    if residuals.is_replicated:
        yardstick, meaning = _YARDSTICKS["replicates"], _SHARED
        title = f"{residuals.name}: the replicates stray alike, so the model may not fit"
    text = (
        f"The readings stray from the fit along a smooth curve, which is put down to noise. "
        f"It is {number(rms(trend) / roughness, 2)} times {yardstick}. {meaning}"
    )
    gross = rms(residuals.errors) > _GROSS * np.ptp(residuals.data.value)
    level: Level = "warning" if gross and residuals.is_replicated else "note"
    return [Finding(level, "untested", title, text)]


def _worst_stretch(trend: Floats, design: Design) -> tuple[int, float, float]:
    """The row where the trend is largest, and the places between which it keeps that sign."""
    worst = int(np.argmax(np.abs(trend)))
    on_curve = design.curve == design.curve[worst]
    at, other_side = design.at[on_curve], trend[on_curve] * trend[worst] <= 0
    before = at[other_side & (at < design.at[worst])].max(initial=-np.inf)
    after = at[other_side & (at > design.at[worst])].min(initial=np.inf)
    return worst, at[at > before].min(), at[at < after].max()


def _pulled_by_outliers(fitted: FittedModel, residuals: Residuals) -> list[str]:
    """Other measurements in which one wild reading may have dragged the fit."""
    others = (own for own in fitted.residuals.values() if own is not residuals)
    return [own.name for own in others if own.wild_reading(FALSE_ALARM) is not None]


def _forcing_priors(fitted: FittedModel, residuals: Residuals) -> list[str]:
    """The priors at odds with the data, if the misfit goes once the priors are left out."""
    suspects = _suspect_priors(fitted, "tail")
    if not suspects:
        return []
    z, columns = fitted.least_squares[0].z, [fitted.names.index(name) for name in suspects]
    free = fitted.residuals_at(fitted.evaluate(z[None]))[residuals.name]
    if not rms(free.errors) < _BETTER * rms(residuals.errors):
        return []
    # Least squares has bounds of its own, which may keep it from going all the way.
    stopped = np.any(np.abs(z[columns]) > 0.99 * fitted.search_bound[columns])
    return suspects if stopped or not failed_test(fitted, free) else []


def _suspect_priors(fitted: FittedModel, *places: str) -> list[str]:
    """A noise level is left out: it grows because of a misfit, and causes none."""
    levels = fitted.noise_parameters
    conflicts = fitted.run(prior_conflicts).parameters
    pushed = pushed_to_edges(fitted) if "edge" in places else []
    return [
        name
        for name, declared in zip(fitted.reported, fitted.space.declared_as, strict=False)
        if name in pushed or (conflicts[name].prior_conflict or "").endswith(places)
        if declared not in levels
    ]


def _where(residuals: Residuals, misfit: Misfit, row: int) -> str:
    data, units = residuals.data, residuals.problem.units
    unit = {"time": units.time, **dict.fromkeys(data.positions, units.length)}.get(misfit.along, "")
    stretch = f"From {misfit.along} {misfit.start:.4g} to {misfit.end:.4g} {unit}".strip()
    if misfit.start == misfit.end:
        stretch = f"At {misfit.along} {misfit.at:.4g} {unit}".strip()
    held = [
        f"{name} = {column[row]:g}"
        for name, column in coordinates(data).items()
        if name != misfit.along and np.ptp(column)
    ]
    if held:
        stretch += f" ({', '.join(held)})"
    size = f"{number(abs(misfit.largest), 2)} {residuals.unit}".strip()
    if residuals.noise.law.logarithmic:
        factor = 1 + misfit.largest / residuals.predicted[row]
        size = f"a factor of {number(max(factor, 1 / factor))}"
    elif spread := np.ptp(data.value):
        size += f" ({number(100 * abs(misfit.largest) / spread, 2)}% of their range)"
    if misfit.start != misfit.end:
        size += f" at {misfit.along} {misfit.at:.4g}"
    return (
        f"{stretch} the readings lie {'above' if misfit.largest > 0 else 'below'} the best fit, "
        f"by {size}. Over all the readings, the misfit is "
        f"{number(misfit.ratio, 2)} times {_YARDSTICKS[misfit.yardstick]}."
    )


def _cause(fitted: FittedModel, misfit: Misfit, test: FailedTest, pulling: list[str]) -> str:
    if misfit.priors:
        free = fitted.values(fitted.scores(fitted.least_squares[0].z))
        wanted = (f"{name} = {number(free[fitted.names.index(name)])}" for name in misfit.priors)
        return (
            f"Without the priors the fit is better, at {listed(wanted)}. Check the unit and "
            "the width of that prior, and fit again."
        )
    sentences = []
    if pulling:
        sentences.append(f"One wild reading of {listed(pulling)} may have pulled the fit away.")
    if not test.smooth:
        sentences.append(
            "With so few readings, a wrong model cannot be told apart from noise that is larger "
            "than stated, or correlated."
        )
    elif misfit.yardstick != "replicates":
        sentences.append(_SELDOM_NOISE if misfit.certain else _CONFOUNDED)
    if held := _suspect_priors(fitted, "edge", "tail"):
        sentences.append(f"The prior of {listed(held)} holds the fit back, so look at that first.")
    sentences.append(
        "Check the units, the fixed constants, and the initial and wall values; then look for a "
        "process that the model lacks, such as a lag."
    )
    if misfit.certain:
        sentences.append("A wider noise setting would hide the misfit, and not mend it.")
    return " ".join(sentences)
