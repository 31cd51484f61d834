"""The paper's figures, and the sensitivities that it describes but does not show."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from studies.paper import direct, printed
from studies.paper.inversions import INVERSIONS

_DASHES = ("-", "--", ":")


def landscape(step: float) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    whole, *slices = figure.subplots(1, 3)
    H = direct.surface(step)
    shading = whole.contourf(H.columns, H.index, np.log10(H), levels=12)
    figure.colorbar(shading, label="log10 H")
    whole.plot(1, 2, "+", color="red", markersize=10, label="truth")
    whole.set(xlabel="a", ylabel="b", title="H(a, b) at Δx = Δt = 0.01")
    whole.legend()
    for axes, name, title in zip(slices, "ab", ("H(a, 2)", "H(1, b)"), strict=True):
        for cells in printed.TABLE_2:
            axes.semilogy(direct.H_slice(name, cells, step), label=f"Δx = Δt = {1 / cells:g}")
        least, at = np.transpose([row[name] for row in printed.TABLE_2.values()])
        axes.plot(at, least, "kx", label="the paper's Table 2")
        axes.set(xlabel=name, title=title)
    slices[0].legend(fontsize="small")
    return figure


def convergence(histories: Mapping[str, Mapping[tuple[str, str], pd.Series]]) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    *panels, key = figure.subplots(2, 3).ravel()
    runs = list(dict.fromkeys(run for own in histories.values() for _, run in own))
    for axes, (name, own) in zip(panels, histories.items(), strict=True):
        for label, dashes in zip(INVERSIONS[name].starts, _DASHES, strict=False):
            for number, run in enumerate(runs):
                axes.semilogy(own[label, run], dashes, color=f"C{number}")
            axes.plot([], dashes, color="black", label=f"from {label}")
        axes.set(title=INVERSIONS[name].title, xlabel="iteration", ylabel="objective")
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(0, 1000)
        axes.legend(fontsize="small", loc="lower left")
    for run in runs:
        key.plot([], label=run)
    key.legend(title="scheme, data", loc="center")
    key.set_axis_off()
    return figure


def sensitivities(slopes: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, measurement in zip(figure.subplots(1, 2), ("flux", "biomass"), strict=True):
        for name in ("K2", "K3"):
            axes.plot(slopes[measurement, name], label=f"by {name}")
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.set(xlabel="t", title=f"Derivative of the {measurement}")
        axes.legend()
    return figure
