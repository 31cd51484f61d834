"""The density of one measurement's readings under its noise.

A censored reading counts by the probability of its range (Tobin 1958, Econometrica 26, 24), and
its residual is a randomised quantile residual (Dunn and Smyth 1996, JCGS 5, 236).
"""

from typing import Any

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats
from bayesfilm.problem.correlation import TimeSeries
from bayesfilm.problem.distributions import Levels
from bayesfilm.problem.noise import Noise
from bayesfilm.problem.priors import LOG_ROOT_TWO_PI
from bayesfilm.problem.readings import Readings

# Beside a white part, a correlated part that is smaller than this share would cost digits.
_LEAST_CORRELATED = 1e-4
# Outliers bend the likelihood the wrong way, and a curvature must stay positive.
_LEAST_WEIGHT = 0.1
# Expectations are Gauss-Legendre sums in asinh(error), out to an error of 1,500.
_NODES, _REACH = np.polynomial.legendre.leggauss(96), 8.0


class NoiseDensity:
    """A noise model on a set of readings, at a cost linear in their number.

    Predictions and observations broadcast to (batch, readings). An observation at or below
    `limit` is censored there. An impossible prediction gives NaN.
    """

    def __init__(self, noise: Noise, readings: Readings, limit: float | None = None) -> None:
        self._law, self._limit, self._sides = noise.law, limit, readings.censored
        self._own_variance = readings.sd**2 if noise.sd_column else np.zeros(1)
        self._series = None if noise.correlation_time is None else TimeSeries(readings)
        self._censors = limit is not None or bool(self._sides.any())
        self.gaussian = self._law.gaussian and not self._censors

    def scale(self, predicted: Floats, levels: Levels) -> Floats:
        """Of a reading's whole error."""
        return np.hypot(self._main_scale(predicted, levels), levels.get("white", 0.0))

    def squares(self, predicted: Floats, observed: Floats, levels: Levels) -> tuple[Floats, Floats]:
        """r and c such that the log-likelihood is the sum of c - r^2 / 2."""
        errors, log_jacobian, sides = self._innovations(predicted, observed, levels)
        residuals, peak = self._law.squares(errors, levels)
        return self._with_censored(residuals, log_jacobian + peak, errors, sides, levels)

    def linear_squares(
        self, predicted: Floats, observed: Floats, levels: Levels
    ) -> tuple[Floats, Floats]:
        """Like `squares`, but a measured reading's r is its error, whatever the distribution."""
        errors, log_jacobian, sides = self._innovations(predicted, observed, levels)
        return self._with_censored(errors, log_jacobian, errors, sides, levels)

    def pointwise(self, predicted: Floats, observed: Floats, levels: Levels) -> Floats:
        """The log density of each reading given all the others."""
        if self._series is None:
            residuals, constant = self.squares(predicted, observed, levels)
            return constant - 0.5 * residuals**2
        errors, log_jacobian = self._errors(predicted, observed, levels)
        errors, sd = self._series.conditionals(errors, *self._memory(predicted, levels))
        return log_jacobian - np.log(sd) - LOG_ROOT_TWO_PI - 0.5 * errors**2

    def normal_scores(
        self, predicted: Floats, observed: Floats, levels: Levels, random: np.random.Generator
    ) -> Floats:
        """Residuals that are independent and standard normal if the model is right."""
        errors, _, sides = self._innovations(predicted, observed, levels)
        if self.gaussian:
            return errors
        # Each is found from its own tail, which keeps its digits.
        tails = np.where(sides, sides, np.sign(errors))
        log_share = self._law.log_cdf(-tails * errors, levels)
        log_share = log_share + np.abs(sides) * np.log1p(-random.random(errors.shape[-1]))
        return -tails * special.ndtri_exp(log_share)

    def discrepancy(self, predicted: Floats, reference: Floats, levels: Levels) -> Floats:
        """How far two predictions differ, in noise levels. Below the limit nothing shows."""
        if self._limit is not None:
            floor = self._moved(self._limit, -3 * self.scale(np.array(self._limit), levels))
            predicted, reference = np.maximum(predicted, floor), np.maximum(reference, floor)
        return self._whitened(*self._errors(predicted, reference, levels), predicted, levels)[0]

    def curvature_weights(
        self, predicted: Floats, observed: Floats, levels: Levels
    ) -> tuple[Any, Any]:
        """The factors on the squared slopes of r and of c that make up the true curvature.

        Measured readings share theirs, which are exact for a shift of them all and for their scale.
        """
        if self.gaussian:
            return 1.0, 1.0
        errors, _, sides = self._innovations(predicted, observed, levels)
        on_residuals, on_constants = 1.0, 1.0
        if not self._law.gaussian:
            on_residuals, on_constants = self._heavy_weights(errors, sides == 0, levels)
        inside = -sides * errors
        log_share = self._law.log_cdf(inside, levels)
        hazard = np.exp(self._law.log_density(inside, levels) - log_share)
        censored = -2 * log_share * (1 + self._law.influence(inside, levels)[0] / hazard)
        censored = np.where(np.isfinite(censored), np.maximum(censored, _LEAST_WEIGHT), 1)
        return np.where(sides, censored, on_residuals), on_constants

    def _heavy_weights(self, errors: Floats, measured: Any, levels: Levels) -> tuple[Any, Any]:
        def mean(values: Floats) -> Floats:
            counted = np.broadcast_to(measured, values.shape)
            total = np.sum(values, axis=-1, keepdims=True, where=counted)
            return total / np.maximum(counted.sum(axis=-1, keepdims=True), 1)

        slope, bend = self._law.influence(errors, levels)
        residuals = self._law.squares(errors, levels)[0]
        gauss_newton = np.where(np.abs(errors) > 1e-3, (slope / residuals) ** 2, bend)
        on_residuals = np.fmax(mean(bend) / mean(gauss_newton), _LEAST_WEIGHT)
        rest = (bend - on_residuals * gauss_newton) * errors**2 + slope * errors
        return on_residuals, np.fmax(mean(rest), _LEAST_WEIGHT)

    def information_weights(self, predicted: Floats, levels: Levels) -> tuple[Any, Any]:
        """A planned reading's Fisher information on its mean over its scale, and on log(scale)."""
        if self._law.gaussian and self._limit is None:
            return 1.0, 2.0
        start: Any = -_REACH
        of_mean = of_scale = 0.0
        if self._limit is not None:
            edge = self._errors(self._possible(predicted), np.array(self._limit), levels)[0]
            start = np.clip(np.arcsinh(edge), -_REACH, _REACH)
            edge = np.sinh(start)
            log_density = self._law.log_density(edge, levels)
            of_mean = np.exp(2 * log_density - self._law.log_cdf(edge, levels))
            of_scale = edge**2 * of_mean
        half = (_REACH - start) / 2
        for node, weight in zip(*_NODES, strict=True):
            place = start + half * (node + 1)
            error = np.sinh(place)
            mass = weight * half * np.cosh(place) * np.exp(self._law.log_density(error, levels))
            slope = self._law.influence(error, levels)[0]
            of_mean = of_mean + mass * slope**2
            of_scale = of_scale + mass * (slope * error - 1) ** 2
        return of_mean, of_scale

    def draw(self, predicted: Floats, levels: Levels, random: np.random.Generator) -> Floats:
        """Noisy readings. One at or below the limit is given as the limit."""
        errors = self._law.draw(predicted.shape, levels, random)
        if self._series is not None:
            errors = self._series.colour(errors, levels["correlation_time"])
        errors = errors * self._main_scale(predicted, levels)
        if "white" in levels:
            errors += levels["white"] * random.standard_normal(predicted.shape)
        return self._reported(self._moved(predicted, errors))

    def quantile(self, predicted: Floats, share: Any, levels: Levels) -> Floats:
        """Of each reading by itself."""
        errors = self._law.quantile(share, levels) * self.scale(predicted, levels)
        return self._reported(self._moved(predicted, errors))

    def _moved(self, predicted: Any, errors: Floats) -> Floats:
        return predicted * np.exp(errors) if self._law.logarithmic else predicted + errors

    def _reported(self, values: Floats) -> Floats:
        return values if self._limit is None else np.maximum(values, self._limit)

    def _possible(self, predicted: Floats) -> Floats:
        """A prediction of nothing has no logarithm, but is surely below any limit."""
        return np.maximum(predicted, 1e-300) if self._law.logarithmic else predicted

    def _main_scale(self, predicted: Floats, levels: Levels) -> Floats:
        """The scale without the white part."""
        variance = self._own_variance + levels.get("sd", 0.0) ** 2
        if "relative" in levels:
            variance = variance + (levels["relative"] * predicted) ** 2
        if "white" in levels:
            variance = np.maximum(variance, (_LEAST_CORRELATED * levels["white"]) ** 2)
        return np.sqrt(variance)

    def _memory(self, predicted: Floats, levels: Levels) -> tuple[Any, Any]:
        white = levels["white"] / self._main_scale(predicted, levels) if "white" in levels else None
        return levels["correlation_time"], white

    def _errors(self, predicted: Floats, observed: Floats, levels: Levels) -> tuple[Floats, Floats]:
        """Residuals over the main scale, and the log Jacobian of that map."""
        scale = self._main_scale(predicted, levels)
        if self._law.logarithmic:
            return (np.log(observed) - np.log(predicted)) / scale, -np.log(scale * observed)
        return (observed - predicted) / scale, -np.log(scale)

    def _whitened(
        self, errors: Floats, log_jacobian: Floats, predicted: Floats, levels: Levels
    ) -> tuple[Floats, Floats]:
        if self._series is None:
            return errors, log_jacobian
        errors, sd = self._series.innovations(errors, *self._memory(predicted, levels))
        return errors, log_jacobian - np.log(sd)

    def _innovations(
        self, predicted: Floats, observed: Floats, levels: Levels
    ) -> tuple[Floats, Floats, Any]:
        """Independent errors of unit scale, their log Jacobian, and the side of any censoring.

        The error of a censored reading is that of its bound.
        """
        sides = self._sides
        if self._limit is not None:
            below = (observed <= self._limit) & (sides <= 0)
            sides, observed = np.where(below, -1, sides), np.where(below, self._limit, observed)
        if self._censors:
            predicted = np.where(sides < 0, self._possible(predicted), predicted)
        errors, log_jacobian = self._errors(predicted, observed, levels)
        return *self._whitened(errors, log_jacobian, predicted, levels), sides

    def _with_censored(
        self, residuals: Floats, constants: Floats, errors: Floats, sides: Any, levels: Levels
    ) -> tuple[Floats, Floats]:
        if not self._censors:
            return residuals, constants
        surprise = np.sqrt(-2 * self._law.log_cdf(-sides * errors, levels))
        return np.where(sides, sides * surprise, residuals), np.where(sides, 0, constants)
