"""Initial data as cell averages, so that a thin inoculum keeps its mass on any mesh."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesfilm.arrays import Array, Floats, Values
from bayesfilm.model.expression import COORDINATES, Window
from bayesfilm.model.grid import CellGrid

# Samples along each axis of a cell, by the number of axes in use. What no parameter enters is
# averaged only once, and can afford more over the whole domain.
_SAMPLES_PER_CELL, _SAMPLES_ONCE = {1: 12, 2: 4, 3: 2}, {1: 16_384, 2: 1024, 3: 128}
ROUNDING = 1e-12


def cell_averages(
    evaluate: Callable[[Mapping[str, Any], Window], Any],
    names: frozenset[str] | set[str],
    values: Values,
    grid: CellGrid,
) -> Floats:
    """Shape (cells, batch or 1), of a function that uses these names."""
    axes = COORDINATES[: len(grid.shape)]
    used = max(1, len(names & set(axes)))
    window, weights, split = {}, [], []
    for axis, (name, edges) in enumerate(zip(axes, grid.edges, strict=True)):
        cells = edges.size - 1
        affordable = 0 if names - set(axes) else math.ceil(_SAMPLES_ONCE[used] / cells)
        parts = max(_SAMPLES_PER_CELL[used], affordable) if name in names else 1
        cuts = np.interp(np.arange(cells * parts + 1) / parts, np.arange(cells + 1), edges)
        shape = (-1, *[1] * (len(axes) - axis))
        window[name] = (cuts[:-1].reshape(shape), cuts[1:].reshape(shape))
        sizes = np.diff(grid.measure_to(axis, cuts)).reshape(cells, parts)
        weights.append(sizes / sizes.sum(axis=1, keepdims=True))
        split.append(cells * parts)
    middles = {name: (start + end) / 2 for name, (start, end) in window.items()}
    sampled = evaluate({**values, **middles}, window)
    sampled = np.broadcast_to(sampled, np.broadcast_shapes(np.shape(sampled), (*split, 1)))
    for own in weights:
        rest = sampled.shape[1:]
        weighted = sampled.reshape(*own.shape, -1) * own[..., None]
        averaged = weighted.sum(axis=1).reshape(-1, *rest)
        sampled = np.moveaxis(averaged, 0, -2)
    return sampled.reshape(grid.size, -1)


def physical(solutes: Floats, total: Floats, may_fill: Array | bool) -> Array:
    """Whether solutes and total biomass, with the batch last, can be started from or held."""
    axes = tuple(range(solutes.ndim - 1))
    highest = total.max(axis=axes)
    return (
        (solutes.min(axis=axes) >= -ROUNDING)
        & (solutes.max(axis=axes) < np.inf)
        & (total.min(axis=axes) >= -ROUNDING)
        & ((highest < 1) | (may_fill & (highest < np.inf)))
    )
