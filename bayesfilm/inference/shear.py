"""The change of coordinates that turns a thin, curved ridge into a straight one.

The few unknowns that the data fix most tightly, given the others, are measured from the crest
of the ridge: y_tight = z_tight - crest(z_loose). The crest is found by Gauss-Newton at several
hundred points and interpolated. A shear has unit Jacobian whatever the function, so a poor
crest costs efficiency and never correctness.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats, Integers
from bayesfilm.inference.crest import climb_to_crest
from bayesfilm.inference.journal import Journal, Record
from bayesfilm.inference.mixture import Mixture, fit_mixture
from bayesfilm.inference.optimise import Minimum
from bayesfilm.inference.posterior import Posterior
from bayesfilm.inference.progress import Progress
from bayesfilm.inference.smoother import Smoother, fit_smoother
from bayesfilm.inference.weights import tempered
from bayesfilm.inference.workers import Workers
from bayesfilm.model.failure import no_solves

_ROUNDS, _TASKS, _POINTS_PER_TASK = 3, 4, 96
_MAX_TIGHT = 6
# A ridge of length L bends by about L^2, which matters to an unknown with a far smaller sd.
_TIGHT = 0.1
# Crest points are followed until the density has fallen by this many nats.
_DEPTH = 15.0
# The error allowed in the crest, in standard deviations across the ridge.
_CREST_TOLERANCE = 0.15
_EXPLORING_DOF = 10.0


@dataclass(frozen=True, eq=False)
class Shear:
    """With no tight unknowns it is the identity."""

    tight: Integers
    centre: Floats  # (unknowns,); it and `spread` standardise the smoothers' inputs
    spread: Floats
    mixing: Floats  # (tight, tight), from the smoothers' values to the tight unknowns
    smoothers: list[Smoother]

    def inputs(self, z: Floats) -> Floats:
        return np.delete((z - self.centre) / self.spread, self.tight, axis=1)

    def crest(self, z: Floats) -> Floats:
        """Zero in the loose columns; it depends on those alone, so z and y give the same."""
        offset = np.zeros_like(z)
        if self.tight.size:
            x = self.inputs(z)
            offset[:, self.tight] = np.column_stack([f(x) for f in self.smoothers]) @ self.mixing
        return offset

    def to_scores(self, y: Floats) -> Floats:
        return y + self.crest(y)

    def straightened(self, minimum: Minimum) -> Minimum:
        """The same Laplace approximation, in y."""
        steps = 0.01 * minimum.sd
        points = minimum.z + np.vstack([np.diag(steps), -np.diag(steps), np.zeros_like(steps)])
        crest, size = self.crest(points), steps.size
        dz_dy = np.eye(size) + (crest[:size] - crest[size:-1]).T / (2 * steps)
        return Minimum(minimum.z - crest[-1], minimum.cost, dz_dy.T @ minimum.precision @ dz_dy)


def learn_shear(
    workers: Workers, journal: Journal, progress: Progress, best: Minimum, seed: tuple[int, ...]
) -> tuple[Shear, Integers]:
    """The shear around the best minimum, and the tally of the solves it took."""
    tight = _tight_unknowns(best)
    loose = np.delete(np.arange(best.z.size), tight)
    shear = _plane(best, tight, loose)
    if not tight.size:
        return shear, no_solves()
    progress.start("Tracing the ridge", _ROUNDS * _TASKS)
    sources = [
        _widened(np.ones(1), best.z[None, loose], best.covariance[None, *np.ix_(loose, loose)])
    ]
    found: list[Record] = []
    for stage in range(_ROUNDS):
        name = ".".join(map(str, ("crest", *seed, stage)))
        random = np.random.default_rng((*seed, stage))
        y = np.zeros((_TASKS * _POINTS_PER_TASK, best.z.size))
        y[:, loose] = sources[-1].draw(len(y), random)
        parts = np.split(shear.to_scores(y), _TASKS)
        tasks = {f"{name}.{i}": (z, tight, best.cost + _DEPTH) for i, z in enumerate(parts)}
        found += journal.run(workers, climb_to_crest, tasks, progress.advance)
        z, log_mass, precision = _crest_points(found, best)
        if len(z) < 8 * best.z.size:
            break
        shear = _interpolated(workers, shear, z, log_mass, precision)
        sources.append(_next_source(sources, z[:, loose], log_mass, random))
    progress.done()
    return shear, sum((record["tally"] for record in found), no_solves())


def _tight_unknowns(best: Minimum) -> Integers:
    """Pick the unknown with the least sd given the rest, let it vary freely, and repeat."""
    precision, chosen = best.precision.copy(), list[int]()
    # One that is loose enough to bend the tightest by itself must be an input of the crest.
    loosest = min(_TIGHT * best.sd.max() ** 2, np.diag(precision).max() ** -0.25)
    while len(chosen) < min(_MAX_TIGHT, best.z.size - 1):
        tightest = int(np.argmax(np.diag(precision)))
        column = precision[tightest]
        if column[tightest] ** -0.5 > loosest:
            break
        precision = precision - np.outer(column, column) / column[tightest]
        chosen.append(tightest)
    return np.array(chosen, np.int64)


def _plane(best: Minimum, tight: Integers, loose: Integers) -> Shear:
    """The straight crest of the Laplace approximation."""
    slopes = -np.linalg.solve(
        best.precision[np.ix_(tight, tight)], best.precision[np.ix_(tight, loose)]
    )
    # Each smoother takes one direction across the ridge, in which errors count independently.
    root = np.linalg.cholesky(best.precision[np.ix_(tight, tight)])
    planes = root.T @ np.column_stack([best.z[tight], slopes * best.sd[loose]])
    return Shear(tight, best.z, best.sd, np.linalg.inv(root), [*map(Smoother.flat, planes)])


def _crest_points(found: list[Record], best: Minimum) -> tuple[Floats, Floats, Floats]:
    """Those near the top, with Laplace's log marginal density of their loose unknowns."""
    z, cost, precision = (np.concatenate([r[f] for r in found]) for f in ("z", "cost", "precision"))
    near = cost < best.cost + _DEPTH
    return z[near], -cost[near] - 0.5 * np.linalg.slogdet(precision[near])[1], precision[near]


def _interpolated(
    workers: Workers, shear: Shear, z: Floats, log_mass: Floats, precision: Floats
) -> Shear:
    across = np.diagonal(shear.mixing @ precision @ shear.mixing.T, axis1=1, axis2=2) ** -0.5
    remoteness = np.exp(0.3 * np.maximum(np.quantile(log_mass, 0.9) - log_mass - 5, 0))
    tolerance = _CREST_TOLERANCE * across * remoteness[:, None]
    heights = np.linalg.solve(shear.mixing.T, z[:, shear.tight].T)
    columns = zip(heights, tolerance.T, shear.smoothers, strict=True)
    return replace(shear, smoothers=workers.map(_smooth, [(shear.inputs(z), *c) for c in columns]))


def _smooth(posterior: Posterior, *arguments: Any) -> Smoother:
    return fit_smoother(*arguments)


def _next_source(
    sources: list[Mixture], loose: Floats, log_mass: Floats, random: np.random.Generator
) -> Mixture:
    """Somewhat wider than the loose unknowns' marginal, so that its tails are charted too."""
    drawn_from = special.logsumexp([source.log_density(loose) for source in sources], axis=0)
    weights = tempered(0.6 * log_mass - drawn_from, len(loose) / 4)
    fitted = fit_mixture(loose, weights / np.sum(weights**2), 2, 30.0, random)
    return _widened(fitted.shares, fitted.means, fitted.scales)


def _widened(shares: Floats, means: Floats, scales: Floats) -> Mixture:
    """Each component, and a copy twice as wide wherever that is not far beyond the prior."""
    variances, axes = np.linalg.eigh(scales)
    variances = np.maximum(variances, np.minimum(4 * variances, 1.7))
    wider = (axes * variances[:, None]) @ axes.swapaxes(1, 2)
    return Mixture.of(
        np.tile(shares, 2), np.vstack([means, means]), np.vstack([scales, wider]), _EXPLORING_DOF
    )
