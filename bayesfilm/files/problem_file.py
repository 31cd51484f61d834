"""Reads a problem file."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import pandas as pd

from bayesfilm.errors import InputError, check_keys, located, suggest
from bayesfilm.model.experiment import Experiment, Robin
from bayesfilm.model.mesh import Solver
from bayesfilm.problem.measurement import Measurement
from bayesfilm.problem.noise import Noise
from bayesfilm.problem.parameters import Parameter, Tied, Unknown
from bayesfilm.problem.priors import FAMILIES
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.readings import Readings

FORMAT = 1
_TOP_KEYS = (
    "format",
    "title",
    "parameters",
    "experiments",
    "measurements",
    "data",
    "solver",
    "designs",
)
_DATA_KEYS = ("file", "time", "position", "replicate", "where", "column")


def load_problem(
    path: str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | pd.DataFrame | None = None,
    measurements: Sequence[str] | None = None,
    require_data: bool = True,
) -> Problem:
    """Read a problem file. `data` replaces its data file; `measurements` keeps only those."""
    path = Path(path)
    with located(path):
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        check_keys(document, _TOP_KEYS, required=("format", "parameters"))
        problem = Problem(
            parameters=_each(document, "parameters", _parameter),
            experiments=_each(document, "experiments", _experiment),
            measurements=_each(document, "measurements", _measurement),
            solver=_built(Solver, document.get("solver", {})),
            designs=document.get("designs", {}),
            title=document.get("title", ""),
        )
        if measurements is not None:
            problem = problem.select(measurements)
        found = {}
        for name in problem.measurements:
            source = document.get("data", {}) | document["measurements"][name]
            if data is not None or "file" in source:
                table = data if data is not None else path.parent / source["file"]
                found[name] = _readings(table, name, source)
        return problem.replace(data=found)


def _readings(file: Any, name: str, source: Mapping[str, Any]) -> Readings:
    table = file if isinstance(file, pd.DataFrame) else pd.read_csv(file)
    for column, wanted in source.get("where", {}).items():
        table = table[table[column].isin(wanted if isinstance(wanted, list) else [wanted])]
    column = source.get("column", name)
    if "measurement" in table:
        table, column = table[table["measurement"] == column], "value"
    return Readings(
        table[source.get("time", "time")],
        table[column],
        table.get(source.get("position", "position"), float("nan")),
        table.get(source.get("replicate", "replicate"), ""),
    )


def _each(document: Mapping[str, Any], section: str, build: Any) -> dict[str, Any]:
    built = {}
    for name, entry in document.get(section, {}).items():
        with located(f"{section}.{name}"):
            built[name] = build(entry)
    return built


def _built(kind: Any, table: Mapping[str, Any]) -> Any:
    arguments = [argument for argument in fields(kind) if argument.init]
    required = [a.name for a in arguments if a.default is MISSING and a.default_factory is MISSING]
    check_keys(table, [argument.name for argument in arguments], required)
    return kind(**table)


def _parameter(entry: Any) -> Parameter:
    if not isinstance(entry, dict):
        return entry
    if "expression" in entry:
        return _built(Tied, entry)
    entry = dict(entry)
    family = entry.pop("prior", "")
    if family not in FAMILIES:
        raise InputError(f"unknown prior {family!r}. {suggest(family, FAMILIES)}")
    own = {key: entry.pop(key) for key in ("value", "per") if key in entry}
    return Unknown(_built(FAMILIES[family], entry), **own)


def _experiment(entry: dict[str, Any]) -> Experiment:
    for side in ("left", "right"):
        if isinstance(entry.get(side, {}).get("S"), dict):
            entry[side]["S"] = _built(Robin, entry[side]["S"])
    return _built(Experiment, entry)


def _measurement(entry: dict[str, Any]) -> Measurement:
    entry = {key: value for key, value in entry.items() if key not in _DATA_KEYS}
    if "noise" in entry:
        entry["noise"] = _built(Noise, entry["noise"])
    return _built(Measurement, entry)
