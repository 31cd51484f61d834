"""Prior distributions, and the map that turns each into a standard normal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats
from bayesfilm.errors import InputError, require_number, require_positive

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The ends of a normal distribution's central 90% interval.
NORMAL_ENDS = np.array([-1.6448536269514722, 1.6448536269514722])
_MAY_BE_NEGATIVE = ("shift", "mean", "low", "high")


@dataclass(frozen=True)
class Prior(ABC):
    """The distribution of a variate. The parameter is that variate plus `shift`."""

    shift: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for argument in fields(self):
            check = require_number if argument.name in _MAY_BE_NEGATIVE else require_positive
            check(argument.name, getattr(self, argument.name))

    @property
    def family(self) -> str:
        return type(self).__name__.lower()

    @property
    def arguments(self) -> dict[str, float]:
        """As in the problem file."""
        names = [argument.name for argument in fields(self)[1:]] + ["shift"] * bool(self.shift)
        return {name: float(getattr(self, name)) for name in names}

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={value:g}" for name, value in self.arguments.items())
        return f"{self.family}({listed})"

    @abstractmethod
    def _from_score(self, z: Any) -> Any:
        """The variate whose distribution function equals the standard normal's at z."""

    @abstractmethod
    def _to_score(self, variate: Any) -> Any:
        """The inverse of _from_score, and infinite outside the support."""

    @abstractmethod
    def _log_density(self, variate: Any) -> Any:
        """Needed only inside the support."""


@dataclass(frozen=True)
class LogNormal(Prior):
    median: float
    sigma: float

    def _from_score(self, z: Any) -> Any:
        return self.median * np.exp(self.sigma * z)

    def _to_score(self, variate: Any) -> Any:
        return np.log(np.maximum(variate, 0) / self.median) / self.sigma

    def _log_density(self, variate: Any) -> Any:
        return -0.5 * self._to_score(variate) ** 2 - np.log(variate * self.sigma) - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Normal(Prior):
    mean: float
    sd: float

    def _from_score(self, z: Any) -> Any:
        return self.mean + self.sd * z

    def _to_score(self, variate: Any) -> Any:
        return (variate - self.mean) / self.sd

    def _log_density(self, variate: Any) -> Any:
        return -0.5 * self._to_score(variate) ** 2 - math.log(self.sd) - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Uniform(Prior):
    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_order(self.low, self.high)

    def _from_score(self, z: Any) -> Any:
        return self.low + (self.high - self.low) * special.ndtr(z)

    def _to_score(self, variate: Any) -> Any:
        return special.ndtri(np.clip((variate - self.low) / (self.high - self.low), 0, 1))

    def _log_density(self, variate: Any) -> Any:
        return -math.log(self.high - self.low)


@dataclass(frozen=True)
class LogUniform(Prior):
    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("low", self.low)
        _check_order(self.low, self.high)

    def _from_score(self, z: Any) -> Any:
        return self.low * (self.high / self.low) ** special.ndtr(z)

    def _to_score(self, variate: Any) -> Any:
        inside = np.clip(variate, self.low, self.high)
        return special.ndtri(np.log(inside / self.low) / np.log(self.high / self.low))

    def _log_density(self, variate: Any) -> Any:
        return -np.log(variate * math.log(self.high / self.low))


@dataclass(frozen=True)
class HalfNormal(Prior):
    sd: float

    def _from_score(self, z: Any) -> Any:
        low, high = special.erfinv(special.ndtr(z)), special.erfcinv(special.ndtr(-z))
        return self.sd * math.sqrt(2) * np.where(z < 0, low, high)

    def _to_score(self, variate: Any) -> Any:
        scaled = np.maximum(variate, 0) / (self.sd * math.sqrt(2))
        return _score(special.erf(scaled), special.erfc(scaled))

    def _log_density(self, variate: Any) -> Any:
        return -0.5 * (variate / self.sd) ** 2 - math.log(self.sd / 2) - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Gamma(Prior):
    shape: float
    scale: float

    def _from_score(self, z: Any) -> Any:
        tail = special.ndtr(-np.abs(z))
        low, high = special.gammaincinv(self.shape, tail), special.gammainccinv(self.shape, tail)
        return self.scale * np.where(z < 0, low, high)

    def _to_score(self, variate: Any) -> Any:
        scaled = np.maximum(variate, 0) / self.scale
        return _score(special.gammainc(self.shape, scaled), special.gammaincc(self.shape, scaled))

    def _log_density(self, variate: Any) -> Any:
        scaled = variate / self.scale
        normaliser = special.gammaln(self.shape) + math.log(self.scale)
        return special.xlogy(self.shape - 1, scaled) - scaled - normaliser


FAMILIES: dict[str, type[Prior]] = {
    "lognormal": LogNormal,
    "loguniform": LogUniform,
    "uniform": Uniform,
    "normal": Normal,
    "halfnormal": HalfNormal,
    "gamma": Gamma,
}


class CutPrior:
    """A prior cut off below `lower`, with its normal score z = Phi^-1(F(parameter))."""

    def __init__(self, prior: Prior, lower: float = -math.inf) -> None:
        self.prior, self.lower = prior, lower
        with np.errstate(all="ignore"):
            cut = prior._to_score(np.float64(lower - prior.shift))
        self._lost, self.kept = float(special.ndtr(cut)), float(special.ndtr(-cut))
        if self.kept < 1e-12:
            raise InputError(f"{prior} has no mass above {lower:g}, the least allowed value.")

    def from_score(self, z: Floats) -> Floats:
        if self._lost:
            z = _score(self._lost + self.kept * special.ndtr(z), self.kept * special.ndtr(-z))
        return np.maximum(self.prior._from_score(z) + self.prior.shift, self.lower)

    def to_score(self, parameter: Floats) -> Floats:
        with np.errstate(all="ignore"):
            z = self.prior._to_score(np.maximum(parameter, self.lower) - self.prior.shift)
            if not self._lost:
                return z
            below = np.maximum(special.ndtr(z) - self._lost, 0) / self.kept
            above = np.minimum(special.ndtr(-z) / self.kept, 1)
            return _score(below if self._lost < 0.5 else 1 - above, above)

    def log_density(self, parameter: Floats) -> Floats:
        with np.errstate(all="ignore"):
            inside = np.isfinite(self.to_score(parameter)) & (parameter > self.lower)
            density = self.prior._log_density(parameter - self.prior.shift) - math.log(self.kept)
        return np.where(inside, density, -np.inf)


def _score(below: Any, above: Any) -> Any:
    """The normal score from whichever tail probability is smaller, and so keeps its digits."""
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def _check_order(low: float, high: float) -> None:
    if not low < high:
        raise InputError(f"low ({low:g}) must be less than high ({high:g}).")
