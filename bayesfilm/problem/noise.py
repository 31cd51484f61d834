"""Noise models: how readings scatter about the model's predictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats
from bayesfilm.errors import InputError, require_positive, suggest
from bayesfilm.problem.priors import LOG_ROOT_TWO_PI
from bayesfilm.problem.readings import Readings

DISTRIBUTIONS = ("normal", "lognormal", "student-t")
_LEVELS = ("sd", "relative", "dof", "correlation_time")
DEFAULT_DOF = 4.0


@dataclass(frozen=True)
class Noise:
    """Each level is a number or a parameter's name.

    A reading's scale is sqrt(sd^2 + (relative * prediction)^2 + its entry in sd_column^2). With
    "lognormal" that scale applies to the logarithm, and the prediction is the median. With
    `correlation_time`, errors a time s apart in one replicate and position have the correlation
    exp(-s / correlation_time).
    """

    sd: float | str | None = None
    relative: float | str | None = None
    sd_column: str | None = None
    distribution: str = "normal"
    dof: float | str | None = None
    correlation_time: float | str | None = None

    def __post_init__(self) -> None:
        if self.distribution not in DISTRIBUTIONS:
            hint = suggest(str(self.distribution), DISTRIBUTIONS)
            raise InputError(f"unknown distribution {self.distribution!r}. {hint}")
        for name, level in self.levels.items():
            if not isinstance(level, str):
                require_positive(name, level)
        if self.sd is None and self.relative is None and self.sd_column is None:
            raise InputError("give the noise a size with sd, relative or sd_column.")
        if self.distribution == "lognormal" and self.relative is not None:
            raise InputError("lognormal noise is already relative. Give sd, of the logarithm.")
        if self.dof is not None and self.distribution != "student-t":
            raise InputError('dof applies only with distribution = "student-t".')
        if self.correlation_time is not None and self.distribution == "student-t":
            raise InputError("correlation_time needs normal or lognormal noise, not student-t.")

    @property
    def levels(self) -> dict[str, float | str]:
        return {name: getattr(self, name) for name in _LEVELS if getattr(self, name) is not None}

    def check(self, readings: Readings) -> None:
        """Refuse readings that this noise model cannot describe."""
        if self.sd_column is not None and not (readings.sd > 0).all():
            raise InputError(f"every reading needs a positive sd in the column '{self.sd_column}'.")
        if self.distribution == "lognormal" and (readings.value <= 0).any():
            time = readings.time[readings.value <= 0][0]
            raise InputError(
                f"lognormal noise needs positive readings, and the one at time {time:g} is not. "
                "Use noise = { sd = ..., relative = ... } instead."
            )
        if self.correlation_time is not None and (gaps := _predecessors(readings)[1]).min() == 0:
            raise InputError(
                f"two readings of one replicate share the time {readings.time[gaps == 0][0]:g}. "
                "Correlated noise needs a replicate column that tells them apart."
            )


class NoiseDensity:
    """A noise model on a set of readings, at a cost linear in their number.

    Predictions and observations broadcast to (batch, readings), and `levels` maps each of
    Noise.levels to a number or a (batch, 1) array. An impossible prediction gives NaN.
    """

    def __init__(self, noise: Noise, readings: Readings) -> None:
        self._noise = noise
        self._own_variance = readings.sd**2 if noise.sd_column else np.zeros(len(readings))
        self._logarithmic = noise.distribution == "lognormal"
        self._heavy = noise.distribution == "student-t"
        self._correlated = noise.correlation_time is not None
        if self._correlated:
            self._previous, self._gaps = _predecessors(readings)

    def scale(self, predicted: Floats, levels: Mapping[str, Any]) -> Floats:
        variance = self._own_variance + levels.get("sd", 0.0) ** 2
        if "relative" in levels:
            variance = variance + (levels["relative"] * predicted) ** 2
        return np.sqrt(variance)

    def innovations(
        self, predicted: Floats, observed: Floats, levels: Mapping[str, Any]
    ) -> tuple[Floats, Floats]:
        """Residuals made independent and of unit scale, and the log Jacobian of doing so."""
        residuals, log_jacobian = self._standardised(predicted, observed, levels)
        if not self._correlated:
            return residuals, log_jacobian
        correlation, fresh = self._memory(levels)
        independent = (residuals - correlation * residuals[..., self._previous]) / fresh
        return independent, log_jacobian - np.log(fresh)

    def squares(
        self, predicted: Floats, observed: Floats, levels: Mapping[str, Any]
    ) -> tuple[Floats, Floats]:
        """r and c such that the log-likelihood is the sum of c - r^2 / 2."""
        residuals, log_jacobian = self.innovations(predicted, observed, levels)
        if not self._heavy:
            return residuals, log_jacobian - LOG_ROOT_TWO_PI
        dof = levels.get("dof", DEFAULT_DOF)
        softened = np.sign(residuals) * np.sqrt((dof + 1) * np.log1p(residuals**2 / dof))
        return softened, log_jacobian - special.betaln(dof / 2, 0.5) - 0.5 * np.log(dof)

    def pointwise(self, predicted: Floats, observed: Floats, levels: Mapping[str, Any]) -> Floats:
        """The log density of each reading given all the others."""
        if not self._correlated:
            residuals, constant = self.squares(predicted, observed, levels)
            return constant - 0.5 * residuals**2
        # The precision matrix Q is tridiagonal; r_i given the rest has variance 1 / Q_ii.
        residuals, log_jacobian = self._standardised(predicted, observed, levels)
        correlation, fresh = (np.broadcast_to(a, residuals.shape) for a in self._memory(levels))
        own = (residuals - correlation * residuals[..., self._previous]) / fresh**2
        pull, precision = own.copy(), 1 / fresh**2
        later = np.isfinite(self._gaps)
        pull[..., self._previous[later]] -= (correlation * own)[..., later]
        precision[..., self._previous[later]] += ((correlation / fresh) ** 2)[..., later]
        return log_jacobian - LOG_ROOT_TWO_PI + 0.5 * (np.log(precision) - pull**2 / precision)

    def draw(
        self, predicted: Floats, levels: Mapping[str, Any], random: np.random.Generator
    ) -> Floats:
        if self._heavy:
            errors = random.standard_t(levels.get("dof", DEFAULT_DOF), predicted.shape)
        else:
            errors = random.standard_normal(predicted.shape)
        if self._correlated:
            correlation, fresh = self._memory(levels)
            errors *= fresh
            for row in np.flatnonzero(np.isfinite(self._gaps)):
                errors[..., row] += correlation[..., row] * errors[..., self._previous[row]]
        errors *= self.scale(predicted, levels)
        return predicted * np.exp(errors) if self._logarithmic else predicted + errors

    def _standardised(
        self, predicted: Floats, observed: Floats, levels: Mapping[str, Any]
    ) -> tuple[Floats, Floats]:
        scale = self.scale(predicted, levels)
        if self._logarithmic:
            return (np.log(observed) - np.log(predicted)) / scale, -np.log(scale * observed)
        return (observed - predicted) / scale, -np.log(scale)

    def _memory(self, levels: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Each error's correlation with the one before, and the sd of the part that is new."""
        decay = self._gaps / levels["correlation_time"]
        return np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))


def _predecessors(readings: Readings) -> tuple[Any, Floats]:
    """The row before each in its series, and the time since; infinite where a series starts."""
    position = np.nan_to_num(readings.position)
    order = np.lexsort((readings.time, position, readings.replicate))
    earlier, later = order[:-1], order[1:]
    linked = (readings.replicate[earlier] == readings.replicate[later]) & (
        position[earlier] == position[later]
    )
    previous, gaps = np.arange(len(readings)), np.full(len(readings), np.inf)
    previous[later[linked]] = earlier[linked]
    gaps[later[linked]] = (readings.time[later] - readings.time[earlier])[linked]
    return previous, gaps
