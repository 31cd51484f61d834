"""Axes for the figures of a fit, scaled and labelled from its summary."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfilm.arrays import Floats
from bayesfilm.errors import InputError, suggest
from bayesfilm.report.style import FONT_SIZE, label, new_figure, plain_ticks
from bayesfilm.results.fit_result import FitResult


def floats(values: Any) -> Floats:
    """Stored numbers as an array, with NaN for JSON's null."""
    return np.array(values, float)


def chosen(result: FitResult, names: Sequence[str] | None) -> list[str]:
    """The unknowns asked for, or else up to eight, with the shared ones first."""
    known = result.summary["parameters"]
    for name in names or ():
        if name not in known:
            raise InputError(f"no unknown is '{name}'. {suggest(name, known)}")
    return list(names or result._curves["leading"])


def draws_of(result: FitResult, name: str) -> Floats:
    """Shape (ensembles, draws)."""
    result._require_draws()
    return result._groups["posterior"][name].to_numpy()


def grid(count: int, columns: int, panel: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """`count` axes, in rows of at most `columns`."""
    columns = min(count, columns)
    figure, axes = new_figure(math.ceil(count / columns), columns, panel=panel)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def parameter_label(result: FitResult, name: str) -> str:
    return label(name, result.summary["parameters"][name]["unit"])


def parameter_axis(
    result: FitResult, axes: Axes, which: str, name: str, shown: Any, ticks: int = 4
) -> None:
    """Scale the "x" or "y" axis to hold the values `shown`, logarithmically if that suits."""
    values = floats(shown)
    low, high = np.nanmin(values), np.nanmax(values)
    logarithmic = name in result._curves["log_axes"] and high > 3 * low > 0
    ends = np.log([low, high]) if logarithmic else np.array([low, high])
    ends += np.array([-0.04, 0.04]) * (np.ptp(ends) or abs(ends[0]) or 1)
    if logarithmic:
        axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": np.exp(ends) if logarithmic else ends})
    plain_ticks(getattr(axes, f"{which}axis"), ticks)


def bulk(draws: Floats) -> Floats:
    """A range that a few far draws do not stretch."""
    return np.quantile(draws, [0.002, 0.998])


def thinned(draws: Floats, count: int) -> Floats:
    return draws.ravel()[np.linspace(0, draws.size - 1, min(count, draws.size)).astype(int)]


def legend_above(figure: Figure, axes: Iterable[Axes], columns: int = 4) -> None:
    """One legend for all the axes, for which the figure grows."""
    entries: dict[str, Any] = {}
    for own in axes:
        handles, labels = own.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return
    width, height = figure.get_size_inches()
    typical = np.quantile(list(map(len, entries)), 0.75)
    columns = max(1, min(columns, int(width / (0.5 + 0.062 * typical))))
    figure.set_size_inches(width, height + 0.1 + 0.19 * math.ceil(len(entries) / columns))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE - 1,
        columnspacing=1.2,
    )
