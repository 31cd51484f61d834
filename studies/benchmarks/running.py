"""Runs commands under this checkout or under the first release, and says what they cost."""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import bayesfilm as bf

ROOT = Path(__file__).resolve().parents[2]
CASES = ROOT / "tests" / "cases"
RELEASE = "f5a09a2"
NOT_CONVERGED = 3
Options = argparse.Namespace


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # its workers' included
    megabytes: float  # the peak of its largest process
    finished: bool  # False if it ran out of solves or of time
    output: str = ""


@dataclass(frozen=True)
class Version:
    """A checkout of the package, and the folder that it runs in."""

    root: Path
    folder: Path
    cpu_limit: int = resource.RLIM_INFINITY  # seconds, for each process

    def command(self, *arguments: Any, **environment: str) -> Cost:
        return self.python("-m", "bayesfilm", *arguments, **environment)

    def job(self, name: str, problem: Path, *options: Any, workers: int = 1) -> Cost:
        """Without its report, into the folder `out`."""
        saving = ("--out", "out", "--overwrite", "--no-report")
        return self.command(name, problem, *saving, "--workers", workers, *options)

    def start(self, *arguments: Any, log: Any = None, **environment: str) -> subprocess.Popen[str]:
        """Python, whose output goes to `log` or else to a pipe."""
        paths = os.pathsep.join(map(str, (self.root, self.root / "studies", ROOT / "studies")))
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"} | environment,
            stdin=subprocess.PIPE,
            stdout=log or subprocess.PIPE,
            stderr=log,
            text=True,
        )

    def python(self, *arguments: Any, **environment: str) -> Cost:
        began = time.perf_counter()
        with (
            tempfile.TemporaryFile("w+") as output,
            self.start(*arguments, log=output, **environment) as process,
        ):
            resource.prlimit(process.pid, resource.RLIMIT_CPU, (self.cpu_limit,) * 2)
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            output.seek(0)
            text = output.read()
        seconds, cpu = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
        stopped = process.returncode == -signal.SIGKILL and 0 < self.cpu_limit < cpu + 1
        if process.returncode not in (0, NOT_CONVERGED) and not stopped:
            raise RuntimeError(text[-2000:])
        return Cost(seconds, cpu, usage.ru_maxrss / 1024, not process.returncode, text)

    @property
    def summary(self) -> dict[str, Any]:
        """Of its last fit."""
        return json.loads((self.folder / "out" / "summary.json").read_text())


@contextmanager
def checkout() -> Iterator[Version]:
    """This one, in an empty folder, with its solver compiled."""
    with tempfile.TemporaryDirectory() as scratch:
        yield _compiled(Version(ROOT, Path(scratch)))


@contextmanager
def first_release(cpu_limit: int) -> Iterator[Version]:
    """The same for the first release, which is unpacked from git into build/."""
    root = ROOT / "build" / RELEASE
    if not root.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        root.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=root, input=archive, check=True)
    with tempfile.TemporaryDirectory() as scratch:
        yield replace(_compiled(Version(root, Path(scratch))), cpu_limit=cpu_limit)


def _compiled(version: Version) -> Version:
    version.python("-m", "compileall", "-q", version.root / "bayesfilm")
    version.command("simulate", CASES / "colony.toml", "--no-noise", "--out", "compiled.csv")
    return version


def case(name: str, **options: Any) -> bf.Problem:
    return bf.load_problem(CASES / f"{name}.toml", **options)


def heading(*columns: str) -> None:
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
