"""Measures the solver, the sampler and the whole job, beside their peers. Run on a quiet machine.

    python studies/benchmark.py [--colony-data database.csv] [--only solver,sampler] [--quick]

JAX, nautilus and PINTS come with `pip install -e ".[benchmark]"`; a missing one is skipped.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from peers import samplers, solvers
from threadpoolctl import threadpool_limits

import bayesfilm as bf

CASES = Path(__file__).parent.parent / "tests" / "cases"
CONSTANTS = ("d1", "d2", "K1", "K2", "K3", "K4", "a", "b")
QUANTILES = ("q05", "median", "q95")
# Our own runs end here as unfinished, as the peers' do at their time limit.
OWN_BUDGET = 150_000
Options = argparse.Namespace


def case(name: str, **options: Any) -> bf.Problem:
    return bf.load_problem(CASES / f"{name}.toml", **options)


def best_time(work: Callable[[], object], seconds: float) -> float:
    """The fastest of the calls that fit in about `seconds`, after one call to compile."""
    work()
    times: list[float] = []
    while sum(times) < seconds or not times:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


@contextmanager
def one_core() -> Iterator[None]:
    """JAX starts a thread on every core that it may use."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def biomass_problem(name: str, cells: int, steps: int) -> tuple[bf.Problem, np.ndarray]:
    """The case with all eight constants free and one reading, and 64 vectors around its truth."""
    problem = case(name)
    truth = np.array([getattr(p := problem.parameters[key], "value", p) for key in CONSTANTS])
    end = problem.experiments["main"].end_time
    problem = problem.replace(
        parameters={key: bf.LogNormal(x, 0.1) for key, x in zip(CONSTANTS, truth, strict=True)},
        measurements={"biomass": bf.Measurement("biomass", bf.Noise(1))},
        data={"biomass": bf.Readings(end, 0)},
        solver=bf.Solver(cells=cells, steps=steps),
    )
    return problem, truth * np.exp(0.1 * np.random.default_rng(0).standard_normal((64, 8)))


def final_biomass(problem: bf.Problem) -> solvers.Solve:
    """Through the log-likelihood, so all of bayesfilm's overhead is in the timing."""
    log_likelihood = bf.log_posterior(problem).log_likelihood
    return lambda batch: np.sqrt(-2 * log_likelihood(batch) - np.log(2 * np.pi))


def solver_section(options: Options) -> None:
    seconds = 0.01 if options.quick else 2
    builders = {"scalar Numba": solvers.numba_solver, "NumPy": solvers.numpy_solver}
    if find_spec("jax") and not options.quick:
        builders["JAX"] = solvers.jax_solver
    print(
        "| case | solver | µs a solve | times slower | largest difference |\n|---|---|---|---|---|"
    )
    for name, cells, steps in (("example1", 100, 100), ("film", 100, 200)):
        problem, batch = biomass_problem(name, cells, steps)
        ours = final_biomass(problem)
        with one_core():
            own_time = best_time(lambda: ours(batch), seconds) / len(batch)  # noqa: B023
            print(f"| {name}, {cells} × {steps} | bayesfilm | {1e6 * own_time:.0f} | | |")
            for peer, build in builders.items():
                solve = build(solvers.Case.of(problem.experiments["main"], cells, steps))
                some = batch[:4] if peer == "NumPy" else batch
                each = best_time(lambda: solve(some), seconds) / len(some)  # noqa: B023
                gap = np.abs(solve(some)[:, -1] / ours(some) - 1).max()
                print(f"| | {peer} | {1e6 * each:.0f} | {each / own_time:.1f} | {gap:.0e} |")


def scaling_section(options: Options) -> None:
    print("| cells × steps | ns a cell and step | peak memory, MB |\n|---|---|---|")
    sizes = [(100, 100), (1000, 100), (100, 1000), (1000, 1000), (1000, 10_000)]
    for cells, steps in sizes[: 3 if options.quick else None]:
        problem, batch = biomass_problem("example1", cells, steps)
        solve = final_biomass(problem)
        tracemalloc.start()
        solve(batch)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = best_time(lambda: solve(batch), 0 if options.quick else 1) / len(batch)  # noqa: B023
        print(f"| {cells} × {steps} | {1e9 * each / (cells * steps):.1f} | {peak / 1e6:.1f} |")


def instructions_section(options: Options) -> None:
    print("| CPU target | packed arithmetic | scalar | widest register | final biomass |")
    print("|---|---|---|---|---|")
    targets = {"this machine": {}}
    if platform.machine() == "x86_64":
        avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
        targets |= {"AVX2": avx2, "SSE2": {"NUMBA_CPU_NAME": "generic"}}
    for label, target in targets.items():
        with tempfile.TemporaryDirectory() as scratch:
            settings = {"NUMBA_CACHE_DIR": scratch, "NUMBA_DUMP_ASSEMBLY": "1", **target}
            out = Path(scratch, "out.csv")
            text = command(
                ["simulate", CASES / "colony.toml", "--no-noise", "--out", out], settings
            )[2]
            value = out.read_text().split(",")[-1].strip()
        kernel = text[text.rindex("ASSEMBLY advance") :]
        packed, scalar = (len(re.findall(rf"(add|sub|mul|div)\d*{w}d\b", kernel)) for w in "ps")
        widest = next((name for name in ("zmm", "ymm", "xmm") if name in kernel), "")
        print(f"| {label} | {packed} | {scalar} | {widest} | {value} |")


def sampling_problems(options: Options) -> dict[str, bf.Problem]:
    example = case("example1")
    if options.quick:
        return {"Example 1": example.select(["flux"])}
    quieter = {
        k: replace(m, noise=bf.Noise(m.noise.sd / 10)) for k, m in example.measurements.items()
    }
    tenth = example.replace(measurements=quieter)
    problems = {
        "Example 1": example,
        "a tenth of the noise": tenth.replace(data=bf.simulate(tenth, seed=1)),
        "colony-fit": case("colony-fit"),
    }
    if options.colony_data:
        problems["agar"] = case("agar", data=options.colony_data)
    return problems


def own_outcome(problem: bf.Problem, target: int, limit: float) -> samplers.Outcome:
    """The whole fit on one worker: optimiser, warm-up, sampling and, in the time, every check."""
    began = time.perf_counter()
    result = bf.fit(problem, ess=target, max_solves=OWN_BUDGET, workers=1)
    ess, solves = result.table()["ess_bulk"].min(), result.summary["solves"]["total"]
    return samplers.Outcome(ess, solves, time.perf_counter() - began, result.converged)


def run_sampler(sampler: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    return sampler(*arguments)._asdict()


def sampler_section(options: Options) -> None:
    """Two runs at a time, each on its own core."""
    target, limit = (400, 1) if options.quick else (10_000, options.limit)
    problems = sampling_problems(options)
    runs = {(name, "bayesfilm"): own_outcome for name in problems}
    runs |= {(name, "stock emcee"): samplers.stock_emcee for name in problems}
    for peer, sampler in (
        ("nautilus", samplers.nested_sampling),
        ("pints", samplers.adaptive_metropolis),
    ):
        if find_spec(peer) and not options.quick:
            runs["Example 1", peer] = sampler
    tasks = [(sampler, problems[name], target, limit) for (name, _), sampler in runs.items()]
    records = bf.sweep(run_sampler, tasks, workers=2)
    outcomes = {key: samplers.Outcome(**r) for key, r in zip(runs, records, strict=True)}
    print("| problem | sampler | ESS | seconds | solves / ESS | ratio | ESS / s | ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for (name, label), run in sorted(
        outcomes.items(), key=lambda item: [*problems].index(item[0][0])
    ):
        own = outcomes[name, "bayesfilm"]
        cost, rate = run.solves / run.ess, run.ess / run.seconds
        print(
            f"| {name} | {label}{'' if run.finished else ', unfinished'} | {run.ess:.0f} "
            f"| {run.seconds:.0f} | {cost:.1f} | {cost * own.ess / own.solves:.0f} "
            f"| {rate:.1f} | {own.ess / own.seconds / rate:.0f} |"
        )


def one_seed(problem: bf.Problem, seed: int) -> dict[str, np.ndarray]:
    entries = bf.fit(problem, seed=seed, workers=1).summary["parameters"].values()
    return {key: np.array([e[key] for e in entries]) for key in ("mean", "mcse_mean", *QUANTILES)}


def accuracy_section(options: Options) -> None:
    key, seeds = ("flux", 2) if options.quick else ("flux+biomass", 20)
    problem = case("example1", measurements=key.split("+"))
    expected = json.loads((CASES / "example1.expected.json").read_text())[key]["parameters"]
    logs = np.log([[entry[q] for entry in expected.values()] for q in QUANTILES])
    table = bf.fit(problem, ess=400 if options.quick else 10_000).table()
    error = np.abs(np.log(table[list(QUANTILES)].to_numpy().T) - logs) / (logs[2] - logs[0])
    print(f"Largest quantile error, as a share of the interval's width: {error.max():.3f}")
    runs = bf.sweep(one_seed, [(problem, seed) for seed in range(1, seeds + 1)])
    means, stated = (np.array([run[name] for run in runs]) for name in ("mean", "mcse_mean"))
    ratio = np.sqrt(np.mean(means.var(axis=0, ddof=1) / np.mean(stated**2, axis=0)))
    print(f"Scatter of the means over {seeds} seeds / stated Monte Carlo error: {ratio:.2f}")


def workers_section(options: Options) -> None:
    problem, ess = (
        (case("example1", measurements=["flux"]), 400)
        if options.quick
        else (case("colony-fit"), 30_000)
    )
    times, draws = [], []
    for workers in (1, 2):
        began = time.perf_counter()
        draws.append(bf.fit(problem, ess=ess, workers=workers).draws())
        times.append(time.perf_counter() - began)
    print(
        f"One worker {times[0]:.1f} s, two {times[1]:.1f} s: {times[0] / times[1]:.2f} times as "
        f"fast. Identical draws: {draws[0].equals(draws[1])}"
    )


def command(arguments: list[Any], settings: dict[str, str]) -> tuple[float, float, str]:
    """Seconds, the largest process's peak memory in MB, and the output."""
    began, words = time.perf_counter(), [sys.executable, "-m", "bayesfilm", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(words, env=os.environ | settings, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode:
        raise RuntimeError(text[-2000:])
    return time.perf_counter() - began, usage.ru_maxrss / 1024, text


def commands_section(options: Options) -> None:
    print("| command | seconds | peak memory of one process, MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        out = ["--out", Path(scratch, "out"), "--overwrite"]
        jobs: dict[str, list[Any]] = {"--help": ["--help"]}
        if not options.quick:
            jobs |= {"demo, compiling": ["demo", *out], "demo": ["demo", *out]}
        if options.colony_data:
            jobs["fit agar.toml"] = [
                "fit",
                CASES / "agar.toml",
                "--data",
                options.colony_data,
                *out,
            ]
        for label, arguments in jobs.items():
            seconds, memory, _ = command(arguments, {"NUMBA_CACHE_DIR": scratch})
            # A child starts with this process's memory, which hides the little that --help needs.
            shown = "" if label == "--help" else f"{memory:.0f}"
            print(f"| {label} | {seconds:.2f} | {shown} |")


SECTIONS = {
    "commands": commands_section,
    "instructions": instructions_section,
    "scaling": scaling_section,
    "sampler": sampler_section,
    "accuracy": accuracy_section,
    "workers": workers_section,
    "solver": solver_section,  # last, since a process that has started JAX must not fork
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--colony-data", type=Path, help="database.csv of the colony heights")
    parser.add_argument("--only", default=",".join(SECTIONS), help="default: %(default)s")
    parser.add_argument("--limit", type=float, default=40, help="seconds for each peer sampler")
    parser.add_argument("--quick", action="store_true", help="only check that it all runs")
    options = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name, section in SECTIONS.items():
        if name in options.only.split(","):
            print(f"\n## {name}\n", flush=True)
            section(options)


if __name__ == "__main__":
    main()
