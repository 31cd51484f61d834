"""Whole commands, most of them beside the first release on the same files."""

import json
import shutil
import statistics
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from benchmarks.running import (
    CASES,
    RELEASE,
    Cost,
    Options,
    Version,
    checkout,
    first_release,
    heading,
    row,
)

_SAVE_STRAINS = """
import sys, pandas, bayesfilm, colonies
heights = pandas.read_csv(sys.argv[1]).dropna(subset="avg_height")
early = heights["replicate"].isin(colonies.SERIES) & (heights["time"] <= colonies.END_TIME)
for strain, series in heights[early].groupby("strain"):
    problem = colonies.colony_problem(strain, series, bayesfilm.Solver())
    bayesfilm.save_problem(problem, f"strains/{strain}")
"""
_SAVE_MANY_READINGS = """
import sys, numpy, bayesfilm as bf
problem = bf.load_problem(sys.argv[1])
free = {name: problem.unknowns[name] for name in ("d1", "K1", "K2")}
fixed = {name: unknown.value for name, unknown in problem.unknowns.items()}
blank = bf.Readings(numpy.linspace(0.01, 1, 5000), 0)
problem = problem.replace(parameters=fixed | free, data=dict.fromkeys(problem.data, blank))
bf.save_problem(problem.replace(data=bf.simulate(problem)), "many")
"""


def _cpu(cost: Cost) -> str:
    return f"{cost.cpu_seconds:.1f}{'' if cost.finished else ', unfinished'}"


class _Comparison:
    """Runs jobs under both versions, and prints a row for each."""

    def __init__(self, old: Version, new: Version | None, options: Options) -> None:
        self.old, self._new, self._saved = old, new, options.release_costs
        self.seconds: list[tuple[float | None, float]] = []
        heading("job", f"CPU seconds, {RELEASE}", "CPU seconds", "times less", "solves", "ESS")

    def add(self, label: str, *job: Any, with_release: bool = True) -> None:
        before = self._release_cost(label, job) if with_release else None
        if not self._new:
            row(label, _cpu(before) if before else "", "", "", "", "")
            return
        now, ratio, counts = self._new.job(*job), "", ("", "")
        if before:
            ratio = (
                f"{'' if before.finished else 'over '}{before.cpu_seconds / now.cpu_seconds:.1f}"
            )
        if job[0] == "fit":
            summary = self._new.summary
            counts = summary["solves"]["total"], f"{summary['convergence']['min_ess_bulk']:.0f}"
        row(label, _cpu(before) if before else "", _cpu(now), ratio, *counts)
        self.seconds.append((before.cpu_seconds if before else None, now.cpu_seconds))

    def _release_cost(self, label: str, job: tuple[Any, ...]) -> Cost:
        if not self._saved:
            return self.old.job(*job)
        known = json.loads(self._saved.read_text()) if self._saved.exists() else {}
        if label not in known:
            known[label] = self.old.job(*job)._replace(output="")
            self._saved.write_text(json.dumps(known, indent=1))
        return Cost(*known[label])

    def template(self, name: str) -> Path:
        self.old.command("init", name, "--template", name)
        return self.old.folder / name / "problem.toml"


@contextmanager
def _comparison(options: Options) -> Iterator[_Comparison]:
    with (
        first_release(options.release_limit) as old,
        nullcontext() if options.release_only else checkout() as new,
    ):
        yield _Comparison(old, new, options)


def _rewritten(name: str, target: Path, changes: dict[str, str]) -> Path:
    text = (CASES / f"{name}.toml").read_text()
    for old, new in changes.items():
        if old not in text:
            raise ValueError(f"{name}.toml no longer holds {old}")
        text = text.replace(old, new)
    target.write_text(text)
    return target


def fits_section(options: Options) -> None:
    """`fit --no-report` on one worker, with its checks."""
    with _comparison(options) as table:
        for name in ("example1",) if options.quick else ("example1", "film", "agar"):
            label = "the demo" if name == "example1" else f"the {name} template"
            table.add(label, "fit", table.template(name), *("--ess", 400) * options.quick)
        if options.colony_data:
            table.add("agar.toml", "fit", CASES / "agar.toml", "--data", options.colony_data)


def strains_section(options: Options) -> None:
    """The colony study's fits, at its 400 effective draws."""
    if not options.colony_data:
        print("This section needs --colony-data.")
        return
    with _comparison(options) as table:
        table.old.python("-c", _SAVE_STRAINS, options.colony_data)
        problems = sorted(table.old.folder.glob("strains/*/problem.toml"))[: options.count]
        for index, problem in enumerate(problems):
            job = ("fit", problem, "--ess", 400)
            table.add(problem.parent.name, *job, with_release=index < options.release_count)


def sweeps_section(options: Options) -> None:
    """`design`, and a few replicates of `calibrate`, on the templates."""
    replicates = options.count or 10
    with _comparison(options) as table:
        for name in ("film", "agar"):
            problem = table.template(name)
            table.add(f"design, {name}", "design", problem)
            label = f"calibrate, {name}, {replicates} replicates"
            table.add(label, "calibrate", problem, "--replicates", replicates)


def long_section(options: Options) -> None:
    """`--ess 10000` on fresh readings of Example 1."""
    ess = 400 if options.quick else 10_000
    with _comparison(options) as table:
        shutil.copy(CASES / "example1.csv", table.old.folder)  # for its times
        for index in range(options.count or 10):
            quieter, seed = (1, 3, 10)[index % 3], index + 1
            changes = {f"sd = {sd} }}": f"sd = {sd / quieter} }}" for sd in (0.015, 0.001)}
            problem = _rewritten("example1", table.old.folder / "example1.toml", changes)
            saving = ("--out", "example1.csv", "--overwrite")
            table.old.command("simulate", problem, "--seed", seed, *saving)
            label, job = f"1/{quieter} of the noise, seed {seed}", ("fit", problem, "--ess", ess)
            table.add(label, *job, with_release=index < options.release_count)
    if table.seconds:
        times = [now for _, now in table.seconds]
        for label, summarise in (("median", statistics.median), ("worst", max), ("in all", sum)):
            row(label, "", f"{summarise(times):.1f}", "", "", "")


def wells_section(options: Options) -> None:
    """Replicates with an inoculum each, on two workers."""
    heading("wells", "seconds", "CPU seconds", "solves of each well")
    planned = {
        'per = "replicate" }': 'per = "replicate", spread = 0.2 }',
        '[data]\nfile = "wells.csv"': "",
        "sd = 0.005 }": "sd = 0.005 }\ntimes = [0.2, 0.4, 0.6, 0.8, 1]\nreplicates = 96",
    }
    with checkout() as new:
        plan = _rewritten("wells", new.folder / "plan.toml", planned)
        new.command("simulate", plan, "--out", "96.csv")
        jobs = {
            "32, wells.toml": (CASES / "wells.toml",),
            "96": (CASES / "wells.toml", "--data", "96.csv"),
            "96, pooled": (plan, "--data", "96.csv"),
        }
        for label, job in list(jobs.items())[: options.count]:
            cost = new.job("fit", *job, workers=2)
            row(label, f"{cost.seconds:.1f}", _cpu(cost), new.summary["solves"]["total"])


def commands_section(options: Options) -> None:
    """On all cores, with the report."""
    heading("command", "seconds", "peak memory of one process, MB")
    with checkout() as new:
        # A child starts with this process's memory, which hides the little that --help needs.
        row("--help", f"{new.command('--help').seconds:.2f}", "")
        if options.quick:
            return
        new.python("-c", _SAVE_MANY_READINGS, CASES / "example1.toml")
        jobs: dict[str, list[Any]] = {"demo, compiling": ["demo"], "demo": ["demo"]}
        jobs["fit, 10,000 readings"] = ["fit", "many/problem.toml"]
        if options.colony_data:
            jobs["fit agar.toml"] = ["fit", CASES / "agar.toml", "--data", options.colony_data]
        for label, arguments in jobs.items():
            cache = str(new.folder / "compiled")
            cost = new.command(*arguments, "--out", "out", "--overwrite", NUMBA_CACHE_DIR=cache)
            row(label, f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}")
