"""Where the cells and the time steps lie."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.errors import InputError, suggest

SCHEMES = ("implicit", "lees")
MAX_CELLS = 100_000
MAX_STEPS = 1_000_000
MAX_CELL_STEPS = 1_000_000_000
# Graded steps and tapered cells grow from zero, and are nearly even after this share of them.
_TIME_RAMP, _WALL_RAMP = 0.2, 0.6


@dataclass(frozen=True)
class Solver:
    """The [solver] table. The program picks whichever of `cells` and `steps` is left out."""

    scheme: str = "implicit"
    cells: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(
                f"unknown scheme {self.scheme!r}. {suggest(str(self.scheme), SCHEMES)}"
            )
        for name, limit in (("cells", MAX_CELLS), ("steps", MAX_STEPS)):
            count = getattr(self, name)
            if count is not None and not (
                isinstance(count, int | np.integer) and 2 <= count <= limit
            ):
                raise InputError(
                    f"{name} must be a whole number from 2 to {limit:,}, not {count!r}."
                )
        if (self.cells or 1) * (self.steps or 1) > MAX_CELL_STEPS:
            raise InputError(
                f"cells * steps is over the limit of {MAX_CELL_STEPS:,}. Lower either."
            )


@dataclass(frozen=True)
class Mesh:
    """Even cells and steps, unless `focus`, `tapered` or `graded` says otherwise."""

    cells: int
    steps: int
    scheme: str = "implicit"
    focus: tuple[float, float] | None = None  # where cells gather, as fractions of the length
    graded: bool = False  # steps grow from t = 0
    tapered: bool = False  # cells grow from each wall

    def refined(self, space: float = 2, time: float = 2) -> "Mesh":
        return replace(self, cells=round(self.cells * space), steps=round(self.steps * time))

    def edges(self, length: float) -> Floats:
        even = np.linspace(0, 1, self.cells + 1)
        if self.tapered:
            from_wall = _ramped(2 * np.minimum(even, 1 - even), _WALL_RAMP) / 2
            even = np.where(even < 0.5, from_wall, 1 - from_wall)
        if self.focus is None:
            return length * even
        # Outside the focus a cell's width grows in proportion to its distance from it.
        low, high = self.focus
        reach = (high - low) / 4
        before, after = reach * np.log1p(low / reach), reach * np.log1p((1 - high) / reach)
        stretched = low - before + even * (before + high - low + after)
        edges = np.clip(stretched, low, high)
        edges += reach * np.expm1(np.maximum(stretched - high, 0) / reach)
        edges -= reach * np.expm1(np.maximum(low - stretched, 0) / reach)
        edges[0], edges[-1] = 0, 1
        return length * edges

    def times(self, end_time: float) -> Floats:
        even = np.linspace(0, 1, self.steps + 1)
        return end_time * (_ramped(even, _TIME_RAMP) if self.graded else even)


def _ramped(even: Floats, ramp: float) -> Floats:
    """Maps 0..1 onto itself, quadratically at first and then almost linearly."""
    return even**2 * (1 + ramp) / (even + ramp)
