"""The report of a fit."""

from pathlib import Path

from bayesfilm.report.page import Paragraph, Section, write_page
from bayesfilm.results.fit_result import FitResult


def write_fit_report(result: FitResult, path: Path) -> None:
    section = Section("Estimates", [Paragraph(repr(result))])
    write_page(path, result.summary["title"] or "bayesfilm fit", [section])


def write_waiting_report(path: Path, title: str) -> None:
    """For a run that has saved no draws yet."""
    write_page(path, title, [Section("Verdict", [Paragraph("The fit has no draws yet.")])])
