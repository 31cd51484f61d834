"""Rebuilds the report of any result folder from what the folder holds."""

from importlib import import_module
from pathlib import Path

from bayesfilm.errors import InputError
from bayesfilm.fitting import fit_so_far
from bayesfilm.report.fit_report import write_fit_report, write_waiting_report
from bayesfilm.results.fit_result import load_result
from bayesfilm.results.folder import REPORT, RUN, SUMMARY, Location
from bayesfilm.results.storage import read_json

_OTHER_KINDS = ("design", "calibration", "prediction", "comparison")


def rebuild_report(folder: Location) -> Path:
    """Write report.html again. For a fit still running, it shows the draws so far."""
    path = Path(folder)
    target = path / REPORT
    for kind in _OTHER_KINDS:
        if (saved := path / f"{kind}.json").is_file():
            module = import_module(f"bayesfilm.report.{kind}_report")
            getattr(module, f"write_{kind}_report")(read_json(saved), target)
            return target
    if not (path / SUMMARY).is_file() and (path / RUN).is_file():
        _report_progress(path, str(read_json(path / RUN).get("command")))
    # Not an else: the run may have finished meanwhile, and its report must win.
    if (path / SUMMARY).is_file() or not (path / RUN).is_file():
        write_fit_report(load_result(path), target)
    return target


def _report_progress(path: Path, command: str) -> None:
    if command != "fit":
        raise InputError(f"{path}: `{command}` has not finished here. Wait, or run it again.")
    if (result := fit_so_far(path)) is None:
        write_waiting_report(path / REPORT, path.resolve().name)
    else:
        write_fit_report(result, path / REPORT)
