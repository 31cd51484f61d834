"""How many solves failed, where, and whether that may have cut the posterior."""

from typing import Any

import numpy as np

from bayesfilm.arrays import Floats, Integers
from bayesfilm.checks.subject import Part, Subject, quantiles
from bayesfilm.checks.wording import Finding, interval, listed
from bayesfilm.inference.sampler import Samples
from bayesfilm.model.failure import Failure

# A normal posterior with a tenth of its mass cut off has about 2% at the edge, one with 1% 0.3%.
MAX_SHARE_AT_EDGE = 0.005
_PROBES, _NUDGE, _BISECTIONS = 1024, 0.25, 3
_SHOWN, _AT_ONCE = 400, 256
_NOTABLE_PRIOR_SHARE = 0.1


def count_solves(tally: Integers) -> dict[str, Any]:
    reasons = {Failure(k).label: count for k, count in enumerate(tally) if k and count}
    return {"total": tally.sum(), "failed": tally[1:].sum(), "reasons": reasons}


def failed_solves(subject: Subject, tally: Integers, prior_share: float) -> Part:
    """`prior_share` is the share of prior draws that cannot be solved."""
    samples, failed = subject.samples, int(tally[1:].sum())
    at_edge, where, points = (0.0 if samples else np.nan), {}, np.zeros((0, len(subject.space)))
    if samples and samples.tally[1:].any():
        at_edge, points = _share_at_edge(subject, samples), samples.failed_z
        where = _where(subject, samples) if len(points) else {}
    may_cut = at_edge > MAX_SHARE_AT_EDGE
    shown = subject.space.from_scores(points[:: 1 + len(points) // _SHOWN])
    part = Part(
        {
            "failures": {
                "may_cut_posterior": may_cut if samples else None,
                "share_at_edge": at_edge,
                "where": where,
            }
        },
        {"failed": dict(zip(subject.names, shown.T, strict=True))},
    )
    if not failed:
        text = f"All {tally.sum():,} solves succeeded."
        part.findings.append(Finding("good", "failures", "No solve failed", text))
        return part
    reason = Failure(1 + int(np.argmax((samples.tally if samples and may_cut else tally)[1:])))
    places = listed(
        f"{own['side']} {name} ({interval(own['q05'], own['q95'])})" for name, own in where.items()
    )
    text = (
        f"{failed:,} of {tally.sum():,} solves failed{f', mostly at {places}' if places else ''}. "
    )
    if may_cut:
        text += (
            f"{at_edge:.1%} of the draws fail if nudged by {_NUDGE} standard deviations, so values "
            "that fit the data are being left out and the intervals may be too narrow. "
            f"The commonest reason is {reason.explanation}"
        )
    elif samples:
        text += (
            f"The commonest reason is {reason.label}. The search tries far-out values on purpose, "
            "and these lie clear of the posterior, so they need no action."
        )
    else:
        text += (
            f"The commonest reason is {reason.label}. The search tries far-out values on purpose."
        )
    if prior_share > _NOTABLE_PRIOR_SHARE:
        text += (
            f" {prior_share:.0%} of the prior cannot be solved, which narrows the posterior "
            "whatever the data say, and so flatters the verdicts."
        )
    title = (
        "Failed solves may cut off part of the posterior" if may_cut else "Some trial solves failed"
    )
    part.findings.append(Finding("warning" if may_cut else "note", "failures", title, text))
    return part


def _share_at_edge(subject: Subject, samples: Samples) -> float:
    """The share of draws that a nudge takes across an edge at which the density is still high."""
    random, inside = np.random.default_rng(0), samples.spread_out(_PROBES)
    # Differences of draws have the posterior's own covariance, doubled.
    outside = inside + _NUDGE * (random.permutation(inside) - random.permutation(inside)) / 2**0.5
    fails = np.concatenate(
        [
            subject.evaluate(outside[start : start + _AT_ONCE]).failure != 0
            for start in range(0, len(outside), _AT_ONCE)
        ]
    )
    if not fails.any():
        return 0.0
    inside, outside = inside[fails], outside[fails]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        beyond = subject.evaluate(middle).failure[:, None] != 0
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    # A nudge may leave a curved ridge, and failures off the ridge cut nothing.
    plausible = subject.evaluate(inside).log_density > np.quantile(samples.log_density, 0.001)
    return plausible.sum() / fails.size


def _where(subject: Subject, samples: Samples) -> dict[str, dict[str, Any]]:
    """The unknowns in which failed proposals lie most to one side of the posterior."""
    above: Floats = np.mean(samples.failed_z > np.median(samples.flat, axis=0), axis=0)
    lopsided = np.abs(above - 0.5)
    theta = subject.space.from_scores(samples.failed_z)
    return {
        subject.names[k]: {"side": "high" if above[k] > 0.5 else "low", **quantiles(theta[:, k])}
        for k in np.argsort(-lopsided, kind="stable")[:2]
        if lopsided[k] >= 0.25
    }
