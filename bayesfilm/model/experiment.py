"""One experiment: its domain, initial data, boundaries and sources."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from bayesfilm.errors import InputError, check_keys, located, require_positive
from bayesfilm.model.profiles import Definition, Profile, Table

NO_FLUX = "no-flux"
FIELDS = ("S", "M")
SIDES = ("left", "right")


@dataclass(frozen=True)
class Robin:
    """A liquid layer at a wall: substrate enters at the rate transfer * (bulk - S).

    `transfer` is a number or an expression in parameters; `bulk` may also vary with t.
    """

    transfer: float | str
    bulk: Definition


@dataclass(frozen=True)
class Experiment:
    """`initial`, `left` and `right` each give "S" and "M"; `source` may give either.

    Each entry is a number, an expression, a Table or a callable: f(x) initially, f(t) at a wall
    and f(x, t) for a source. A wall may also be "no-flux", or a Robin condition for S.
    """

    length: float
    end_time: float
    initial: Mapping[str, Definition]
    left: Mapping[str, Definition | Robin]
    right: Mapping[str, Definition | Robin]
    source: Mapping[str, Definition] = field(default_factory=dict)
    # By dotted key, such as "initial.M" or "left.transfer". A no-flux wall has no entry.
    profiles: Mapping[str, Profile] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        require_positive("length", self.length)
        require_positive("end_time", self.end_time)
        profiles: dict[str, Profile] = {}
        coordinates = {"initial": ("x",), "left": ("t",), "right": ("t",), "source": ("x", "t")}
        for part, variables in coordinates.items():
            entries = getattr(self, part)
            with located(part):
                check_keys(entries, FIELDS, required=() if part == "source" else FIELDS)
            for name, definition in entries.items():
                with located(f"{part}.{name}"):
                    profiles |= self._profiles_of(part, name, definition, variables)
        object.__setattr__(self, "profiles", profiles)

    def _profiles_of(
        self, part: str, name: str, definition: Definition | Robin, variables: tuple[str, ...]
    ) -> dict[str, Profile]:
        profiles = {}
        if isinstance(definition, str) and _spells_no_flux(definition):
            if part not in SIDES or definition != NO_FLUX:
                raise InputError(f'only a wall can be closed, and it is written "{NO_FLUX}".')
            return {}
        if isinstance(definition, Robin):
            if part not in SIDES or name != "S":
                raise InputError("a mass-transfer condition applies only to S at a wall.")
            if not isinstance(definition.transfer, str):
                require_positive("transfer", definition.transfer)
            profiles[f"{part}.transfer"] = Profile(definition.transfer, ())
            definition = definition.bulk
        if isinstance(definition, Table):
            _check_cover(definition, self.length if part == "initial" else self.end_time)
        return profiles | {f"{part}.{name}": Profile(definition, variables)}

    @property
    def parameters(self) -> frozenset[str]:
        """The parameters that its expressions use."""
        return frozenset().union(*(profile.parameters for profile in self.profiles.values()))


def _spells_no_flux(text: str) -> bool:
    return "".join(filter(str.isalpha, text.lower())) in ("noflux", "zeroflux", "neumann")


def _check_cover(table: Table, end: float) -> None:
    first, last = table.points[0], table.points[-1]
    if first > 1e-9 * end or (last < end and not math.isclose(last, end)):
        raise InputError(
            f"the table runs from {first:g} to {last:g}, but must cover 0 to {end:g}. "
            "Add rows at the ends."
        )
