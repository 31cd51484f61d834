"""The solver: beside its peers, at growing sizes, and in the instructions that it compiles to."""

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
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from peers import solvers
from threadpoolctl import threadpool_limits

import bayesfilm as bf
from benchmarks.running import (
    CASES,
    RELEASE,
    ROOT,
    Options,
    Version,
    case,
    checkout,
    first_release,
    heading,
    row,
)

CONSTANTS = ("d1", "d2", "K1", "K2", "K3", "K4", "a", "b")
TIMED = (("example1", 100, 100), ("film", 100, 200))  # a case, its cells and its steps
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}


def best_time(work: Callable[[], object], seconds: float) -> float:
    """The fastest of the calls that fit in about `seconds`, after one call to compile."""
    work()
    times: list[float] = []
    while sum(times) < seconds or not times:
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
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
    for name, cells, steps in TIMED:
        problem, batch = biomass_problem(name, cells, steps)
        ours = final_biomass(problem)
        with one_core():
            own_time = best_time(partial(ours, batch), seconds) / len(batch)
            print(f"| {name}, {cells} × {steps} | bayesfilm | {1e6 * own_time:.0f} | | |")
            for peer, build in builders.items():
                solve = build(solvers.Case.of(problem.experiments["main"], cells, steps))
                some = batch[:4] if peer == "NumPy" else batch
                each = best_time(partial(solve, some), seconds) / len(some)
                gap = np.abs(solve(some)[:, -1] / ours(some) - 1).max()
                print(f"| | {peer} | {1e6 * each:.0f} | {each / own_time:.1f} | {gap:.0e} |")


def answer_with_solve_times(with_scalar: bool) -> None:
    """For each line of input, print the µs of a solve by case and solver."""
    timed = {}
    for name, cells, steps in TIMED:
        problem, batch = biomass_problem(name, cells, steps)
        timed[name] = [partial(final_biomass(problem), batch)]
        if with_scalar:
            scheme = solvers.Case.of(problem.experiments["main"], cells, steps)
            timed[name].append(partial(solvers.numba_solver(scheme), batch))
    for _ in sys.stdin:
        times = [
            [1e6 * best_time(solve, 0) / len(batch) for solve in own] for own in timed.values()
        ]
        print(json.dumps(times), flush=True)


def _in_turn(old: Version, new: Version, target: dict[str, str], rounds: int) -> np.ndarray:
    """Times by round, case and solver: this version's, scalar Numba's and the release's.

    A virtual machine's speed can change by a third from one second to the next. So the versions
    take turns on one core, and are compared round by round.
    """

    def started(version: Version, with_scalar: bool) -> subprocess.Popen[str]:
        call = f"from benchmarks import solver; solver.answer_with_solve_times({with_scalar})"
        return version.start("-c", call, **target)

    def asked(process: Any) -> list[list[float]]:
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with one_core(), started(new, True) as ours, started(old, False) as theirs:
        return np.array([np.hstack([asked(ours), asked(theirs)]) for _ in range(rounds)])


def targets_section(options: Options) -> None:
    """The paper's kernel beside the first release's and scalar Numba, and with AVX2 alone."""
    targets = {"this machine": {}} | ({"AVX2": AVX2} if platform.machine() == "x86_64" else {})
    heading(
        "CPU target", "case", "µs a solve", f"{RELEASE}, times ours", "scalar Numba, times ours"
    )
    with first_release(options.release_limit) as old, checkout() as new:
        for label, target in targets.items():
            times = _in_turn(old, new, target, rounds=2 if options.quick else 25)
            for (name, *_), (now, scalar, before) in zip(
                TIMED, times.transpose(1, 2, 0), strict=True
            ):
                ratios = (f"{np.median(other / now):.2f}" for other in (before, scalar))
                row(label, name, f"{np.median(now):.0f}", *ratios)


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
        each = best_time(partial(solve, batch), 0 if options.quick else 1) / len(batch)
        print(f"| {cells} × {steps} | {1e9 * each / (cells * steps):.1f} | {peak / 1e6:.1f} |")


def instructions_section(options: Options) -> None:
    print("| CPU target | packed arithmetic | scalar | widest register | final biomass |")
    print("|---|---|---|---|---|")
    targets = {"this machine": {}}
    if platform.machine() == "x86_64":
        targets |= {"AVX2": AVX2, "SSE2": {"NUMBA_CPU_NAME": "generic"}}
    for label, target in targets.items():
        with tempfile.TemporaryDirectory() as scratch:
            settings = {"NUMBA_CACHE_DIR": scratch, "NUMBA_DUMP_ASSEMBLY": "1", **target}
            out = Path(scratch, "out.csv")
            arguments = ["simulate", CASES / "colony.toml", "--no-noise", "--out", out]
            text = Version(ROOT, Path(scratch)).command(*arguments, **settings).output
            value = out.read_text().split(",")[-1].strip()
        kernel = text[text.rindex("ASSEMBLY advance") :]
        packed, scalar = (len(re.findall(rf"(add|sub|mul|div)\d*{w}d\b", kernel)) for w in "ps")
        widest = next((name for name in ("zmm", "ymm", "xmm") if name in kernel), "")
        print(f"| {label} | {packed} | {scalar} | {widest} | {value} |")
