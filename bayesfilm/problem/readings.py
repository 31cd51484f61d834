"""The readings of one measurement: taken, or only planned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesfilm.arrays import Array, Floats
from bayesfilm.errors import InputError

_COLUMNS = ("time", "value", "position", "replicate", "sd")


@dataclass(frozen=True, eq=False, init=False)
class Readings:
    """Equal-length columns, sorted by replicate, time and position so that row order is moot.

    NaN marks what does not apply or is not known, and "" is an unnamed replicate. `dropped`
    counts the missing cells that were left out.
    """

    time: Floats
    value: Floats
    position: Floats
    replicate: Array
    sd: Floats
    dropped: int

    def __init__(
        self,
        time: ArrayLike,
        value: ArrayLike = np.nan,
        position: ArrayLike = np.nan,
        replicate: ArrayLike = "",
        sd: ArrayLike = np.nan,
        dropped: int = 0,
    ) -> None:
        try:
            numbers = [np.array(column, float, ndmin=1) for column in (time, value, position, sd)]
            times, values, positions, sds, labels = np.broadcast_arrays(
                *numbers, np.array(replicate, str, ndmin=1)
            )
        except (TypeError, ValueError):
            raise InputError(
                "time, value, position and sd must be numbers, in lists of one length."
            ) from None
        if times.ndim != 1:
            raise InputError("readings must be flat lists, with one entry for each reading.")
        order = np.lexsort((sds, values, positions, times, labels))
        for name, column in zip(_COLUMNS, (times, values, positions, labels, sds), strict=True):
            object.__setattr__(self, name, column[order])
        object.__setattr__(self, "dropped", dropped)

    def __len__(self) -> int:
        return self.time.size

    def __getitem__(self, rows: Any) -> "Readings":
        return Readings(**{name: getattr(self, name)[rows] for name in _COLUMNS})

    def replace(self, **columns: Any) -> "Readings":
        """A copy with other columns, given in the present order."""
        present = {name: getattr(self, name) for name in (*_COLUMNS, "dropped")}
        return Readings(**(present | columns))

    @property
    def replicates(self) -> list[str]:
        return [str(label) for label in np.unique(self.replicate)]
