"""How each template is suited to a table: what its columns are called, and what follows from them.

Only scales are taken from the readings: sizes, the level of a signal, and its noise. The priors of
rates never depend on them.
"""

import re
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.errors import InputError
from bayesfilm.io.problem_file.draft import Draft, inline, rounded, rounded_up
from bayesfilm.io.quantities import Slot, is_unit
from bayesfilm.io.tables import cells
from bayesfilm.io.tables import column_names as names
from bayesfilm.io.tables.column_units import Quantity
from bayesfilm.io.tables.sheet import Column, split_unit
from bayesfilm.io.tables.survey import doses_in, key_of
from bayesfilm.problem.units import parse_unit, ratio

_OXYGEN = ("oxygen|o2|do|conc\\w*", "calibrated|cal", "ox|sensor|signal")
_OPTICAL = r"od|abs\w*|optical"
_COUNTS = r"cfu\w*|counts?|viable"
_LARGEST_LOGARITHM = 13  # of a count
_AIR_SATURATION = 260  # µmol/L of oxygen in fresh water at 25 °C
_OXYGEN_MASS = 0.032  # mg in a µmol


@dataclass(frozen=True)
class Recipe:
    """`readings` has each measurement's likely names, best first. `hints` must all be in a table
    for it to suggest this template. `rate` is the unknown that a condition is taken to change.
    """

    readings: Mapping[str, Sequence[str]]
    hints: Sequence[str] = ()
    rate: str = field(default="K3", kw_only=True)

    def is_suggested_by(self, titles: Sequence[str]) -> bool:
        found = (any(names.says(title, hint) for title in titles) for hint in self.hints)
        return bool(self.hints) and all(found)

    def prepare(self, draft: Draft, given: Mapping[str, Any]) -> None:
        """Take the columns that are not readings."""

    def choose(self, draft: Draft, columns: list[Column]) -> list[Column]:
        return columns

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        """The readings are written in `unit`, and are converted to the measurement's."""
        if not unit and (usual := draft.measurements[name].get("unit")):
            draft.notes.assumed.append(
                f"The readings of {name} are in {usual}; if not, --value-unit."
            )

    def suit(self, draft: Draft) -> None:
        draft.notes.assumed.append("The constants and the noise are the template's.")


@dataclass(frozen=True)
class Extent(Recipe):
    """A height, a thickness or a radius, which grows from `start` and must fit in the domain."""

    start: str = ""
    room: float = 2
    fixed: str = ""

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        super().measure_in(draft, name, unit)
        entry = draft.measurements[name]
        title = str(entry["column"])
        if names.says(title, "biomass|biovolume") and entry.pop("scale", None):
            draft.notes.chosen.append("They are of biomass, so the measurement has no scale.")
        if (
            name == "radius"
            and names.says(title, "diameter|width")
            and not names.says(title, "half")
        ):
            entry["scale"] = 2
            draft.notes.assumed.append("They are twice the radius; if not, remove the scale.")

    def suit(self, draft: Draft) -> None:
        ((name, readings),) = draft.data.items()
        entry = draft.measurements[name]
        sizes = readings.value / float(entry.get("scale", 1))
        if sizes.max() <= 0:
            raise InputError(f"no reading of {name} is above 0. Check --column.")
        draft.set_size("length", rounded_up(self.room * sizes.max()), f"the largest {name}")
        first = max(np.median(sizes[readings.time == readings.time.min()]), sizes.max() / 1000)
        late = readings.time.min() > readings.time.max() / 20
        draft.set_prior(self.start, median=first / (1.5 if late else 1), sigma=1)
        draft.set_noise(f"{name}_sd", readings, entry["unit"])
        draft.notes.assumed.append(f"{self.fixed} are the template's. Give your own if you can.")


class Agar(Extent):
    """The template's priors suit its own colony, and are too narrow for any other."""

    def suit(self, draft: Draft) -> None:
        super().suit(draft)
        for name, median, sigma in (("K1", 300, 1.5), ("K2", 0.04, 1), ("K3", 0.5, 1)):
            draft.set_prior(name, median=median, sigma=sigma)


class Mound(Extent):
    """A radius and a height. Where one was not measured, the colony is taken to be a dome."""

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        super().measure_in(draft, name, unit)
        if name == "height":
            draft.measurements[name]["positions"] = [0]
            draft.notes.assumed.append("Heights are at the centre; for a mean, remove positions.")

    def suit(self, draft: Draft) -> None:
        sizes = {}
        for name, readings in draft.data.items():
            level = _averaged(readings.time, readings.value)[1]
            if level.min() <= 0:
                raise InputError(f"{name} is not above 0 at every time. Check its column.")
            level = level / float(draft.measurements[name].get("scale", 1))
            sizes[name] = np.cbrt(level) if name == "biovolume" else level
        radius, height = (
            sizes.get(own, next(iter(sizes.values()))) for own in ("radius", "height")
        )
        lengths = [f"{rounded_up(self.room * own.max()):g} µm" for own in (radius, height)]
        draft.experiment["length"] = lengths
        draft.notes.chosen.append(f"length is {' by '.join(lengths)}, for the largest colony.")
        draft.set_prior("spot", median=radius[0])
        draft.set_prior("cap", median=height[0])
        draft.notes.assumed.append(f"{self.fixed} are the template's. Give your own if you can.")


class GrowingFilm(Recipe):
    def suit(self, draft: Draft) -> None:
        reach = [np.nanmax(own.position, initial=0) for own in draft.data.values()]
        reach += [2 * draft.data["thickness"].value.max()] if "thickness" in draft.data else []
        draft.set_size("length", rounded_up(max(reach) or 600), "the farthest reading")
        draft.notes.assumed.append("Positions count up from the surface that the film grows on.")
        super().suit(draft)


class Profile(Recipe):
    """Oxygen against depth. The model stays in µmol/L, and a scale gives any other unit."""

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        super().measure_in(draft, name, unit)
        entry = draft.measurements[name]
        if not unit or _converts(unit, "µmol/L"):
            return
        draft.parameters["oxygen_sd"]["unit"] = "mg/L" if _converts(unit, "mg/L") else unit
        if _converts(unit, "mg/L"):
            entry.update({"unit": "mg/L", "scale": _OXYGEN_MASS})
            draft.notes.assumed.append("The solute is oxygen, of 32 g/mol; if not, edit the scale.")
        else:
            entry.update({"unit": unit, "scale": rounded(100 / _AIR_SATURATION)})
            if "%" in unit:
                draft.notes.assumed.append(f"100% is air saturation, {_AIR_SATURATION} µmol/L.")

    def suit(self, draft: Draft) -> None:
        readings, entry = draft.data["oxygen"], draft.measurements["oxygen"]
        places, level = _averaged(readings.position, readings.value)
        if places.size < 4:
            raise InputError("a profile needs readings at four depths or more. Check --position.")
        inward = 1 if level[: places.size // 2].mean() > level[places.size // 2 :].mean() else -1
        if min(level[0], level[-1]) > level.min() + np.ptp(level) / 2:
            raise InputError("the profile falls and rises again. Keep the way in, with --rows.")
        depths, level = inward * places[::inward], level[::inward]
        self._set_bulk(draft, entry, level)
        # The layer usually takes about a quarter of the fall.
        surface = depths[np.argmax(level < level.max() - np.ptp(level) / 4)]
        self._place(draft, inward, surface, depths)
        draft.set_noise("oxygen_sd", readings, entry["unit"])
        draft.notes.assumed.append("Oxygen diffuses in the film at 2/3 of its rate in water: d1.")

    def _set_bulk(self, draft: Draft, entry: Any, level: Floats) -> None:
        if entry["unit"] in ("µmol/L", "mg/L") or "%" in entry["unit"]:
            draft.set_prior("bulk", median=max(level.max(), 1e-3) / entry.get("scale", 1))
            return
        entry["scale"] = rounded(level.max() / _AIR_SATURATION)
        draft.set_prior("bulk", median=_AIR_SATURATION)
        draft.notes.assumed.append(
            f"The signal is in proportion to oxygen, and its highest is {_AIR_SATURATION} µmol/L. "
            "Put your calibration in the measurement's scale and offset."
        )

    def _place(self, draft: Draft, inward: int, surface: float, depths: Floats) -> None:
        thickness = rounded_up(max(depths[-1] - surface, np.ptp(depths) / 4))
        draft.measurements["oxygen"]["direction"] = inward
        draft.set_prior("surface", mean=inward * surface, sd=np.ptp(depths) / 4)
        draft.let_differ("surface", draft.data["oxygen"])
        draft.set_size("length", thickness, f"a surface near {inward * surface:zg} µm")
        draft.notes.assumed.append(
            "The film ends at the deepest reading. If oxygen reaches that, correct `length`."
        )


class Granule(Profile):
    def _place(self, draft: Draft, inward: int, surface: float, depths: Floats) -> None:
        centre = depths[-1]
        radius = rounded_up(max(centre - surface, np.ptp(depths) / 4))
        draft.measurements["oxygen"]["direction"] = -inward
        draft.set_prior("centre", mean=inward * centre, sd=radius / 4)
        draft.let_differ("centre", draft.data["oxygen"])
        draft.set_size("length", radius, f"a surface near {inward * surface:zg} µm")
        draft.notes.assumed.append(
            "The sensor stopped at the centre. The radius matters: measure it, put it in `length`, "
            "and move the prior of `centre` to match."
        )


class Signal(Recipe):
    """Readings in their own unit, which a scale relates to the model."""

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        entry = draft.measurements[name]
        title = str(entry["column"])
        usual = isinstance(entry["column"], list) or self._is_usual(title)
        if not unit and usual:
            super().measure_in(draft, name, unit)
        entry["unit"] = unit or (entry["unit"] if usual else "a.u.")
        for parameter in draft.parameters.values():
            if isinstance(parameter, MutableMapping) and parameter.get("unit") in ("OD", "CFU/cm2"):
                parameter["unit"] = str(entry["unit"])

    def _is_usual(self, title: str) -> bool:
        return names.says(title, f"{_OPTICAL}|count")


class Well(Signal):
    def is_suggested_by(self, titles: Sequence[str]) -> bool:
        return sum(map(names.is_well, set(titles))) > 2 or super().is_suggested_by(titles)

    def choose(self, draft: Draft, columns: list[Column]) -> list[Column]:
        """Blank wells cannot be replicates of those that grow."""
        if len(columns) < 2 or not all(names.is_well(own.title) for own in columns):
            return columns
        numbers = [[cells.as_number(str(cell)) for cell in own.cells] for own in columns]
        levels = [[cell for cell in own if cell is not None] for own in numbers]
        rises = [np.ptp(own or [0]) for own in levels]
        flat = [k for k, rise in enumerate(rises) if rise < max(rises) / 10]
        if flat:
            listing = ", ".join(columns[k].title for k in flat)
            draft.notes.assumed.append(f"{listing} hardly rise: they are blanks, and left out.")
        draft.blanks = [cell for k in flat for cell in levels[k]]
        return [own for k, own in enumerate(columns) if k not in flat]

    def suit(self, draft: Draft) -> None:
        readings, unit = draft.data["growth"], str(draft.measurements["growth"]["unit"])
        level = _averaged(readings.time, readings.value)[1]
        if not (rise := np.ptp(level)):
            raise InputError("the readings never change. Check --column.")
        draft.set_prior("capacity", median=rise)
        draft.let_differ("capacity", readings)
        draft.set_prior("K4", median=1, sigma=2)  # wide enough to reach logistic growth
        if readings.value.min() > 0 and level.max() > 30 * level.min() and unit != "OD":
            draft.set_prior("inoculum", median=level[0] / rise)
            draft.set_noise("growth_sd", readings, None)
            draft.remove("blank")
            entry = draft.measurements["growth"]
            entry["noise"] = inline({"sd": "growth_sd", "distribution": "lognormal"})
            del entry["offset"]
            draft.notes.assumed.append("Errors are in proportion to the readings, with no blank.")
        else:
            self._set_blank(draft, level.min(), rise)
            draft.set_noise("growth_sd", readings, unit)

    def _set_blank(self, draft: Draft, lowest: float, rise: float) -> None:
        """Flat wells far from where the others start are empty, or hold something else."""
        if draft.blanks and abs(np.mean(draft.blanks) - lowest) < rise / 10:
            sd = max(np.std(draft.blanks), rise / 200)
            draft.set_prior("blank", mean=np.mean(draft.blanks), sd=sd)
            draft.notes.assumed.append("The blanks hold the same medium, and set blank's prior.")
        else:
            draft.set_prior("blank", mean=lowest, sd=rise / 20)


class TimeKill(Signal):
    def prepare(self, draft: Draft, given: Mapping[str, Any]) -> None:
        if (column := draft.survey.find_dose(given.get("dose"))) is not None:
            draft.notes.chosen.append(f"The column '{column.title}' holds the doses.")
            self._set_dose(draft, {"column": key_of(column)}, split_unit(column.title)[1])
        elif not draft.survey.has_dose_in_name():
            draft.parameters["dose"] = 1

    def choose(self, draft: Draft, columns: list[Column]) -> list[Column]:
        if len(columns) > 1 and (doses := doses_in(columns)):
            draft.notes.chosen.append("Each column's name is its dose.")
            draft.measurements["count"]["conditions"] = inline({"dose": doses[0]})
            self._set_dose(draft, {"column": "dose"}, doses[1])
        return columns

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        super().measure_in(draft, name, unit)
        draft.measurements[name]["detection_limit"] = 1e-300  # so that zeros can be read

    def _set_dose(self, draft: Draft, entry: dict[str, Any], unit: str) -> None:
        """The model only compares doses, so their unit is a label."""
        label = {"unit": unit, "factor": 1} if unit else {}
        draft.parameters["dose"] = inline(entry | label)
        half = {k: v for k, v in draft.parameters["half_dose"].unwrap().items() if k != "unit"}
        draft.parameters["half_dose"] = inline(half | label)

    def suit(self, draft: Draft) -> None:
        readings, entry = draft.data["count"], draft.measurements["count"]
        counted = readings[readings.value > entry.pop("detection_limit")]
        if not len(counted):
            raise InputError("no count is above 0. Check --column.")
        plain = entry["unit"] == "CFU/cm2" and not entry.keys() & {"logarithm", "value_unit"}
        if plain and counted.value.max() < _LARGEST_LOGARITHM:
            raise InputError(
                f"the counts reach only {counted.value.max():.3g}, so they may be logarithms. "
                "Give --logarithm 10 if they are, or else their unit with --value-unit."
            )
        if len(counted) < len(readings):
            entry["detection_limit"] = limit = rounded(counted.value.min() / 2, 2)
            draft.notes.assumed.append(f"A count of 0 is below {limit:g}; set detection_limit.")
        draft.set_prior(
            "start", median=np.median(counted.value[counted.time == counted.time.min()])
        )
        draft.set_noise("count_sd", counted, None)
        doses = np.unique(readings.conditions.get("dose", 1))
        if (given := doses[doses > 0]).size > 1:
            draft.set_prior("half_dose", median=np.exp(np.log(given).mean()))
        else:
            draft.remove("half_dose")
            draft.parameters["K2"]["expression"] = "kill * (dose > 0) * (t > lag)"
            draft.notes.chosen.append("There is one dose, so `kill` is the rate at that dose.")
        if not (doses == 0).any():
            draft.parameters["growth"] = 0
            draft.notes.assumed.append("With no untreated series, growth is taken as 0.")


class Reactor(Recipe):
    def prepare(self, draft: Draft, given: Mapping[str, Any]) -> None:
        draft.experiment["tank"]["feed"] = inline({"S": 0})  # until the readings' times are known
        if (column := draft.survey.take(r"influent|inlet|inflow|feed|in")) is not None:
            draft.feed_column = {"column": key_of(column)}

    def measure_in(self, draft: Draft, name: str, unit: str) -> None:
        if unit.isupper() and _converts(unit.lower(), "mg/L"):  # a header in capitals
            unit = unit.lower()
        if unit and not _converts(unit, "mg/L"):
            raise InputError(
                f"the template's constants are by mass, and the effluent is in {unit}. Say what "
                'one of those weighs, as in --value-unit "14 mg/L" for mM of nitrogen.'
            )
        super().measure_in(draft, name, unit)

    def suit(self, draft: Draft) -> None:
        readings, tank = draft.data["effluent"], draft.experiment["tank"]
        times, level = _averaged(readings.time, readings.value)
        tank["initial"] = inline({"S": rounded(max(level[0], 0))})
        draft.set_noise("effluent_sd", readings, "mg/L")
        if draft.feed_column is None:
            tank["feed"] = inline({"S": rounded(level.max())})
            draft.notes.assumed.append("The feed is steady, at the highest reading. Correct it.")
        else:
            self._set_feed(draft, times)
        draft.notes.assumed.append(
            "The tank's volume, area and flow, and the yield, are the template's. Every rate "
            "depends on them: give your own before you fit."
        )

    def _set_feed(self, draft: Draft, times: Floats) -> None:
        """A table must cover the whole time, a row for each. Otherwise its mean stands for it."""
        assert draft.feed_column is not None
        column = draft.survey.column(draft.feed_column["column"])
        if times[0] == 0 and times.size == len(column) and cells.is_filled(column).all():
            draft.set_size("end_time", float(times[-1]), "the last influent")
            draft.notes.chosen.append(f"The column '{column.title}' holds the feed.")
            return
        slot = Slot("mg/L", _to_mass)
        mean = np.nanmean(Quantity(slot, "", decimal=draft.survey.keys.get("decimal")).read(column))
        draft.feed_column, draft.experiment["tank"]["feed"] = None, inline({"S": rounded(mean)})
        draft.notes.assumed.append(
            f"The feed is steady at {mean:.3g} mg/L, the mean of '{column.title}', which lacks a "
            "single value at each time from 0. If it changed, give feed a table."
        )


def _to_mass(unit: str) -> float:
    if factor := ratio(parse_unit(unit), parse_unit("mg/L")):
        return factor
    raise InputError(f"'{unit}' does not convert to mg/L.")


def _converts(unit: str, other: str) -> bool:
    plain = re.sub(r"^[\d., ]+", "", unit)
    return is_unit(plain) and ratio(parse_unit(plain), parse_unit(other)) is not None


def _averaged(axis: Floats, values: Floats) -> tuple[Floats, Floats]:
    distinct, which = np.unique(axis, return_inverse=True)
    return distinct, np.bincount(which, values) / np.bincount(which)


_THICKNESS = ("mean thickness|average thickness", "thickness", "biomass|biovolume|height")
_WIDTH = "radius|width|halfwidth|diameter"
RECIPES: dict[str, Recipe] = {
    "microprofile": Profile({"oxygen": _OXYGEN}, ["depth|tiefe"], rate="K1"),
    "granule": Granule({"oxygen": _OXYGEN}, rate="K1"),
    "well": Well({"growth": (_OPTICAL, "biovolume|biomass")}, [_OPTICAL], rate="rate"),
    "flow-cell": Extent(
        {"thickness": _THICKNESS}, ["thickness"], "inoculum", 2, "The nutrient's d1, K1 and K4"
    ),
    "reactor": Reactor({"effluent": (r"effluent|outlet|outflow|out|eff",)}, ["effluent|outlet"]),
    "time-kill": TimeKill({"count": (_COUNTS,)}, [_COUNTS], rate="kill"),
    "colony-width": Extent(
        {"radius": (_WIDTH,)}, [_WIDTH], "spot", 2, "A round colony, and its nutrient,", rate="d2"
    ),
    "mound": Mound(
        {"radius": (_WIDTH,), "height": ("height",), "biovolume": ("biovolume|volume",)},
        [_WIDTH, "height"],
        room=1.4,
        fixed="The noise, the threshold, and oxygen's d1, K1 and K4",
    ),
    "agar": Agar({"height": ("height",)}, ["height"], "inoculum", 3, "d1, d2 and K4"),
    "film": GrowingFilm({"oxygen": _OXYGEN[:1], "thickness": _THICKNESS[:2]}),
    "example1": Recipe({"flux": ("flux",), "biomass": ("biomass",)}),
}
