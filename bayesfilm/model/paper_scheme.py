"""The fast path: the paper's two fields in a slab, by kernels written for them alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesfilm.arrays import Array, Floats, Values
from bayesfilm.model.constants import CONSTANTS, all_admissible
from bayesfilm.model.discretise import WALL_KEYS, Discretisation
from bayesfilm.model.experiment import FIELDS, SIDES, Experiment
from bayesfilm.model.failure import Failure, blaming_packing
from bayesfilm.model.initial import physical
from bayesfilm.model.kernels import implicit, lees
from bayesfilm.model.kernels.lanes import WIDTH, aligned_zeros
from bayesfilm.model.kernels.newton import GAP
from bayesfilm.model.kernels.parts import OUTCOME, STATE_FIELDS, Forcing, Packs
from bayesfilm.model.kernels.readout import build_readout, is_compiled
from bayesfilm.model.mesh import Mesh
from bayesfilm.model.network import Network
from bayesfilm.model.observables import Observable

_KERNELS = {"implicit": implicit.advance, "lees": lees.advance}
# Batches and runs of time steps are cut so that no array holds many more numbers than this.
_ARRAY_BUDGET = 250_000
_BELOW_ONE = np.nextafter(1.0, 0.0)


def applies(experiment: Experiment, observables: Sequence[Observable], network: Network) -> bool:
    return is_papers_model(experiment, network) and all(
        is_compiled(own, experiment.length) for own in observables
    )


def is_papers_model(experiment: Experiment, network: Network) -> bool:
    varies = network.varying.keys() & {*CONSTANTS, *experiment.parameters}
    extended = network.solutes or network.biomass or network.reactions or varies
    mixed = experiment.stirred or experiment.tank is not None
    layered = any(wall.layer for wall in experiment.walls.values())
    flat = experiment.geometry == "slab" and len(experiment.axes) == 1
    usual = flat and not experiment.steady and experiment.erosion is None
    return usual and not (extended or mixed or layered)


class PaperScheme:
    """Call it with at most `batch_limit` parameter vectors, in whole packs."""

    def __init__(
        self, experiment: Experiment, observables: Sequence[Observable], mesh: Mesh
    ) -> None:
        self._experiment, self._observables, self._mesh = experiment, observables, mesh
        self.batch_limit = WIDTH * max(1, _ARRAY_BUDGET // (WIDTH * mesh.cells * 8))
        self._discrete = Discretisation(experiment, mesh)
        self._readout = build_readout(observables, self._discrete.grid, mesh.scheme)
        kinds = np.repeat([o.kind for o in observables], [o.times.size for o in observables])
        self._size = kinds.size
        self._fluxes = np.flatnonzero(kinds == "flux")
        self._densities = np.flatnonzero(kinds == "density")
        self._last_level = int(self._readout.level.max(initial=0))
        self._varying = {key for key, part in experiment.profiles.items() if part.parameters}
        self._kept: dict[str, Any] = {}

    def __call__(self, values: Values) -> tuple[Floats, Array]:
        """The readings, (batch, readings), and each Failure."""
        packs = self._start(values)
        span = self._levels_at_once(values["d1"].size)
        for first in range(0, max(self._last_level, 1), span):
            last = min(first + span, self._last_level)
            forcing, valid = self._forcing(values, first, last)
            _fail(packs, ~valid, Failure.INVALID_DATA)
            _KERNELS[self._mesh.scheme](packs, forcing, self._discrete.grid, self._readout, last)

        readings = packs.readings.transpose(0, 2, 1).reshape(-1, self._size)
        readings[:, self._fluxes] *= values["d1"][:, None]
        if self._densities.size:
            ceiling = np.where(values["a"] > 0, _BELOW_ONE, np.inf)[:, None]
            readings[:, self._densities] = np.minimum(readings[:, self._densities], ceiling)
        _fail(packs, ~np.isfinite(readings).all(axis=1), Failure.UNSTABLE)
        outcome = packs.flags[:, OUTCOME].ravel()
        if outcome.any():
            outcome = blaming_packing(outcome, packs.state[:, GAP].min(axis=1).ravel())
        return readings, outcome

    def _start(self, values: Values) -> Packs:
        discrete, lanes = self._discrete, values["d1"].size
        constants = np.empty((len(CONSTANTS) + 2, lanes))
        constants[:-2] = [values[name] for name in CONSTANTS]
        constants[-2], constants[-1] = (discrete.resistance(side, values) for side in SIDES)
        thresholds = np.empty((len(self._observables), lanes))
        for row, observable in zip(thresholds, self._observables, strict=True):
            level = observable.threshold
            row[:] = values[level] if isinstance(level, str) else level
        S, M = (
            self._reuse((f"initial.{name}",), discrete.initial, name, values) for name in FIELDS
        )
        count = lanes // WIDTH
        state = aligned_zeros(count, STATE_FIELDS, S.shape[0])
        state[:, 0], state[:, 1] = _packed(np.maximum(S, 0)), _packed(np.maximum(M, 0))
        packs = Packs(
            _packed(constants),
            _packed(thresholds),
            state,
            np.zeros((count, 3, WIDTH)),
            np.zeros((count, self._size, WIDTH)),
        )
        admissible = all_admissible(values) & (constants[-2:] >= 0).all(axis=0)
        _fail(packs, ~admissible, Failure.INADMISSIBLE)
        _fail(packs, ~physical(S, M, values["a"] == 0), Failure.INVALID_DATA)
        return packs

    def _levels_at_once(self, lanes: int) -> int:
        per_level = len(WALL_KEYS) * (lanes if self._varying & set(WALL_KEYS) else WIDTH)
        for key in ("source.S", "source.M"):
            if key in self._experiment.profiles:
                per_level = max(
                    per_level, self._mesh.cells * (lanes if key in self._varying else 1)
                )
        return max(1, _ARRAY_BUDGET // per_level)

    def _forcing(self, values: Values, first: int, last: int) -> tuple[Forcing, Array]:
        levels = slice(first, last + 1)
        # Only a whole run is kept between calls, so memory does not grow with the steps.
        keep = first == 0 and last == self._last_level
        walls, packed_walls = self._reuse(WALL_KEYS, self._walls, values, levels, keep=keep)
        valid = physical(walls[:, :2], walls[:, 2:], values["a"] == 0)
        sources = []
        for name in FIELDS:
            keys = (f"source.{name}",)
            source, finite = self._reuse(keys, self._source, name, values, levels, keep=keep)
            sources.append(source)
            valid = valid & finite
        return Forcing(first, packed_walls, *sources), valid

    def _walls(self, values: Values, levels: slice) -> tuple[Floats, Floats]:
        walls = self._discrete.walls(values, levels)
        lanes = np.repeat(walls, WIDTH, axis=-1) if walls.shape[-1] == 1 else walls
        return walls, _packed(np.maximum(lanes, 0.0))

    def _source(self, name: str, values: Values, levels: slice) -> tuple[Floats, Any]:
        source = self._discrete.source(name, values, levels)
        # The implicit scheme never uses a source at t = 0, where it may well be singular.
        unused = int(self._mesh.scheme == "implicit" and levels.start == 0 and len(source) > 1)
        return _packed(source), np.isfinite(source[unused:]).all(axis=(0, 1))

    def _reuse(
        self, keys: tuple[str, ...], compute: Callable[..., Any], *arguments: Any, keep: bool = True
    ) -> Any:
        """Compute once whatever no parameter enters."""
        if not keep or self._varying.intersection(keys):
            return compute(*arguments)
        if keys[0] not in self._kept:
            self._kept[keys[0]] = compute(*arguments)
        return self._kept[keys[0]]


def _packed(array: Floats) -> Floats:
    """Turn (..., batch) into (packs, ..., WIDTH), or (..., 1) into (1, ..., 1)."""
    if array.shape[-1] == 1:
        return np.array(array[None], dtype=np.float64, order="C")
    split = array.reshape(*array.shape[:-1], -1, WIDTH)
    axes = (array.ndim - 1, *range(array.ndim - 1), array.ndim)
    return np.array(split.transpose(axes), dtype=np.float64, order="C")


def _fail(packs: Packs, lanes: Any, reason: Failure) -> None:
    if lanes.any():
        outcome = packs.flags[:, OUTCOME]
        outcome[lanes.reshape(-1, WIDTH) & (outcome == Failure.NONE)] = reason
