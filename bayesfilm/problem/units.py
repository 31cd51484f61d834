"""The units that a problem is worked in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Units:
    """The units of t, x and S in the model. All are empty for a dimensionless problem."""

    time: str = ""
    length: str = ""
    substrate: str = ""
