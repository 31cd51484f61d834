"""Simulation-based calibration, from a problem to a result folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesfilm.analysis.calibration import assess
from bayesfilm.analysis.outcomes import CalibrationResult, summary_of
from bayesfilm.errors import InputError, require_whole
from bayesfilm.files.saving import save_problem
from bayesfilm.inference import arviz_compat
from bayesfilm.inference.calibration import Trial
from bayesfilm.inference.journal import Journal
from bayesfilm.inference.progress import Progress
from bayesfilm.inference.run import check_settings
from bayesfilm.inference.sweep import Sweep
from bayesfilm.problem.problem import Problem
from bayesfilm.report.calibration_report import write_calibration_report
from bayesfilm.results.folder import CHECKPOINT, INPUTS, REPORT, Location, claim
from bayesfilm.results.identity import problem_identity
from bayesfilm.results.storage import write_json


def calibrate(
    problem: Problem,
    out: Location | None = None,
    *,
    replicates: int = 200,
    ess: int = 400,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = False,
    simulate_from: Problem | None = None,
) -> CalibrationResult:
    """Fit data simulated from the prior, and test that the intervals hold the truth as they claim.

    With `simulate_from`, the truths and data come from that problem's priors, model and noise,
    at the readings that `problem` plans. `resume` keeps finished fits, also when `replicates`
    has been raised.
    """
    check_settings(ess, seed, None)
    require_whole("replicates", replicates, 1)
    if resume and out is None:
        raise InputError("resume needs `out`, the folder of the run to continue.")
    trial = Trial(problem, simulate_from or problem, ess, seed)
    settings = {"seed": seed, "ess": ess}
    tasks = {f"replicate.{index}": (index,) for index in range(replicates)}
    arviz_compat.preload()
    # The cluster is reached first, so that a wrong address overwrites nothing.
    with (
        Sweep(trial, workers=workers, scheduler=scheduler) as pool,
        _folder(problem, simulate_from, out, settings, resume, overwrite) as folder,
        Progress(progress) as bar,
    ):
        journal = Journal(folder and folder / CHECKPOINT)
        left = sum(journal.get(key) is None for key in tasks)
        if resume and len(journal):
            bar.say(f"{replicates - left} of {replicates} replicates are already done.")
        elif resume:
            bar.say(f"{folder} has no checkpoint yet, so calibration starts from the beginning.")
        bar.start("Calibration", max(left, 1))
        with journal.flushing():
            records = journal.run(pool, Trial.run, tasks, bar.advance)
        bar.done()
        content, findings = assess(records, trial.space.names)
        content = {**settings, "simulated_from_other": simulate_from is not None, **content}
        summary = summary_of("calibrate", problem.title, content, findings)
        if folder:
            (folder / REPORT).unlink(missing_ok=True)
            write_json(folder / "calibration.json", summary)
            if report:
                write_calibration_report(summary, folder / REPORT)
    return CalibrationResult(summary, folder)


@contextmanager
def _folder(
    problem: Problem,
    source: Problem | None,
    out: Location | None,
    settings: dict[str, Any],
    resume: bool,
    overwrite: bool,
) -> Iterator[Path | None]:
    if out is None:
        yield None
        return
    simulated = source and problem_identity(source)["model"]
    identity = problem_identity(problem) | settings | {"simulating model": simulated}
    with claim(out, "calibrate", identity, resume=resume, overwrite=overwrite) as folder:
        save_problem(problem, folder / INPUTS)
        if source:
            save_problem(source, folder / INPUTS / "simulate_from")
        yield folder
