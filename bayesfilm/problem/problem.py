"""A whole inference problem, checked for consistency when it is built."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesfilm.errors import InputError, located, suggest
from bayesfilm.model.experiment import Experiment
from bayesfilm.model.mesh import Solver
from bayesfilm.problem import validation
from bayesfilm.problem.measurement import Measurement
from bayesfilm.problem.parameters import Parameter, Tied, Unknown, any_per_replicate
from bayesfilm.problem.priors import Prior
from bayesfilm.problem.readings import Readings
from bayesfilm.problem.units import Units


@dataclass(frozen=True, eq=False)
class Problem:
    """Mirrors the problem file. `data` holds the Readings of each measurement that has any."""

    parameters: Mapping[str, Parameter]
    experiments: Mapping[str, Experiment]
    measurements: Mapping[str, Measurement]
    data: Mapping[str, Readings] = field(default_factory=dict)
    solver: Solver = field(default_factory=Solver)
    designs: Mapping[str, Sequence[str]] = field(default_factory=dict)
    title: str = ""
    units: Units = field(default_factory=Units)

    def __post_init__(self) -> None:
        parameters = {
            name: Unknown(given) if isinstance(given, Prior) else given
            for name, given in self.parameters.items()
        }
        object.__setattr__(self, "parameters", parameters)
        validation.check_model(parameters, self.experiments, self.solver)
        measurements = validation.bound_measurements(
            self.measurements, parameters, self.experiments
        )
        object.__setattr__(self, "measurements", measurements)
        validation.check_designs(self.designs, measurements)
        data = {}
        for name, readings in self.data.items():
            if name not in measurements:
                raise InputError(f"data: no measurement is '{name}'. {suggest(name, measurements)}")
            with located(f"data of {name}"):
                data[name] = validation.usable_readings(
                    readings, measurements[name], self.experiment_of(name)
                )
        object.__setattr__(
            self, "data", {name: data[name] for name in measurements if name in data}
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other parts, such as `data` or `solver`."""
        return replace(self, **changes)

    def select(self, measurements: Iterable[str]) -> "Problem":
        """A copy with only these measurements."""
        chosen = set(measurements)
        for name in sorted(chosen - set(self.measurements)):
            raise InputError(f"no measurement is '{name}'. {suggest(name, self.measurements)}")
        return self.replace(
            measurements={k: v for k, v in self.measurements.items() if k in chosen},
            data={k: v for k, v in self.data.items() if k in chosen},
            designs={k: v for k, v in self.designs.items() if chosen.issuperset(v)},
        )

    @property
    def unknowns(self) -> dict[str, Unknown]:
        return {k: v for k, v in self.parameters.items() if isinstance(v, Unknown)}

    def experiment_of(self, measurement: str) -> Experiment:
        return self.experiments[str(self.measurements[measurement].experiment)]

    def unknowns_behind(self, names: Iterable[str]) -> set[str]:
        """The unknowns that these parameters are, or are tied to."""
        found = set()
        for name in names:
            parameter = self.parameters[name]
            if isinstance(parameter, Unknown):
                found.add(name)
            elif isinstance(parameter, Tied):
                found |= self.unknowns_behind(parameter.profile.parameters)
        return found

    def replicates(self, experiment: str) -> list[str]:
        """The replicates of an experiment that the data name; [""] if they name none."""
        labels = {
            label
            for name, readings in self.data.items()
            if self.measurements[name].experiment == experiment
            for label in readings.replicates
        }
        return sorted(labels) or [""]

    def schedule(self) -> dict[str, Readings]:
        """The planned readings: each measurement's `times` and `positions`, or its data's."""
        return {name: self._planned(name) for name in self.measurements}

    def _planned(self, name: str) -> Readings:
        measurement, taken = self.measurements[name], self.data.get(name)
        if taken is not None and measurement.times is None and measurement.positions is None:
            return taken.replace(value=np.nan, dropped=0)
        axes: list[Any] = []
        for key, column in (("times", "time"), ("positions", "position")):
            listed = getattr(measurement, key)
            if key == "positions" and not measurement.at_points:
                listed = [np.nan]
            elif listed is None and taken is None:
                raise InputError(f"measurements.{name}: give it {key} = [...], or data.")
            axes.append(np.unique(getattr(taken, column)) if listed is None else listed)
        separate = any_per_replicate(self.unknowns.values())
        labels = self.replicates(str(measurement.experiment)) if separate else [""]
        time, position, replicate = (grid.ravel() for grid in np.meshgrid(*axes, labels))
        # Planned readings have no sd of their own, so they borrow the data's typical one.
        sd = np.median(taken.sd) if taken is not None else np.nan
        return Readings(time, position=position, replicate=replicate, sd=sd)

    def require_fittable(self) -> None:
        validation.require_unknowns(self.unknowns)
        for name in self.measurements:
            if not len(self.data.get(name, ())):
                raise InputError(
                    f"measurements.{name}: it has no data. Name a file under [data] or with "
                    "--data, or leave it out with --measurements."
                )
        self.require_noise()

    def require_noise(self) -> None:
        for name, measurement in self.measurements.items():
            if measurement.noise is None:
                raise InputError(
                    f"measurements.{name}: it has no noise. Add noise = {{ sd = ... }}."
                )
