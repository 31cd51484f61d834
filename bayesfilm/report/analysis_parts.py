"""What the reports of `calibrate`, `predict` and `compare` have in common."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfilm.report.page import Block, Callout
from bayesfilm.report.style import new_figure

Summary = Mapping[str, Any]


def heading(noun: str, summary: Summary) -> str:
    return f"{noun}: {summary['title']}" if summary["title"] else noun


def callouts(summary: Summary) -> list[Block]:
    return [Callout(f["level"], f["title"], f["text"]) for f in summary["findings"]]


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    figure, grid = new_figure(math.ceil(count / columns), columns, panel=size)
    for unused in grid.ravel()[count:]:
        unused.remove()
    return figure, list(grid.ravel()[:count])
