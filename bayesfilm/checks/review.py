"""Turns an inference into the content of summary.json and curves.json."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesfilm.arrays import Integers
from bayesfilm.inference.baseline import Baseline
from bayesfilm.inference.run import Inference


@dataclass(frozen=True, eq=False)
class Review:
    summary: dict[str, Any]
    curves: dict[str, Any]  # whatever else the report draws


def review_baseline(baseline: Baseline, workers: int) -> Review:
    posterior = baseline.posterior
    best = posterior.space.from_scores(baseline.best.z)
    summary = {
        "converged": True,
        "meshes": {name: asdict(mesh) for name, mesh in posterior.meshes.items()},
        "parameters": {name: {"map": x} for name, x in zip(posterior.names, best, strict=True)},
        "findings": [],
    }
    return Review(summary, {})


def review_fit(
    inference: Inference, groups: Mapping[str, xr.Dataset], group_tally: Integers, workers: int
) -> Review:
    review = review_baseline(inference.baseline, workers)
    review.summary["converged"] = inference.samples.convergence.converged
    for name, entry in review.summary["parameters"].items():
        quantiles = np.quantile(groups["posterior"][name], [0.05, 0.5, 0.95])
        entry |= zip(("q05", "median", "q95"), quantiles, strict=True)
    return review
