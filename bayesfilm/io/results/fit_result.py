"""A finished fit, in memory or in its folder."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesfilm.atomic import atomic_path
from bayesfilm.errors import InputError
from bayesfilm.io.migrations.released_results import upgrade_groups
from bayesfilm.io.problem_file.loading import load_problem
from bayesfilm.io.results.folder import CURVES, INPUTS, POSTERIOR, SUMMARY, Location, command_of
from bayesfilm.io.results.storage import read_json, write_json
from bayesfilm.model.mesh import Mesh
from bayesfilm.problem.problem import Problem
from bayesfilm.sampling import arviz_compat

_FIT_COLUMNS = ("median", "q05", "q95", "map", "unit", "verdict", "r_hat", "ess_bulk", "caveat")
_MAP_COLUMNS = ("map", "laplace_q05", "laplace_q95", "least_squares", "unit", "caveat")
_DERIVED_COLUMNS = ("median", "q05", "q95", "map", "unit", "verdict", "caveat")
_STYLE: dict[str, Any] = {
    "na_rep": "",
    "float_format": "{:.4g}".format,
    "formatters": {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format},
}


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """What `fit`, `fit_map` and `load_result` return. A result of `fit_map` has no draws.

    Printing it shows the title of each warning and the table of estimates. A fit that has not
    converged is returned and not raised, so test `converged`.

    Attributes:
        converged: Whether the sampler converged. Always true after `fit_map`.
        model_fits: False if the model misses the shape of the data: then quote no estimate.
        warnings: Each reason to doubt the numbers, with its remedy, the most urgent first.
        summary: The content of summary.json. Each unknown is in the unit of its prior.
        posterior: The content of posterior.nc, as an ArviZ object.
        problem: The problem that was fitted, with its data.
        folder: Where it was saved, if anywhere.

    Example:
        >>> result.converged, result.model_fits
        (True, True)
    """

    summary: dict[str, Any]
    _curves: dict[str, Any]
    _groups: Mapping[str, xr.Dataset]
    _problem: Problem | None = None
    folder: Path | None = None
    _why_no_problem: str = ""

    @property
    def converged(self) -> bool:
        """Whether the sampler converged. Always true after `fit_map`."""
        return bool(self.summary["converged"])

    @property
    def model_fits(self) -> bool:
        """False if the model misses the shape of the data, so that no estimate can be quoted."""
        return not self.summary.get("lack_of_fit")

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the numbers, with its remedy, the most urgent first."""
        return [f"{own['title']}. {own['text']}" for own in self._warned()]

    @property
    def has_draws(self) -> bool:
        return bool(self._groups)

    @property
    def groups(self) -> Mapping[str, xr.Dataset]:
        """The groups of posterior.nc by name, whichever ArviZ is installed. `fit_map` has none."""
        return self._groups

    @property
    def curves(self) -> dict[str, Any]:
        """The content of curves.json, whose layout may change."""
        return self._curves

    @cached_property
    def problem(self) -> Problem:
        """The problem that was fitted, with its data."""
        if self._why_no_problem:
            raise InputError(self._why_no_problem)
        return self._problem or load_problem(Path(self.folder or "", INPUTS, "problem.toml"))

    @cached_property
    def posterior(self) -> Any:
        """The content of posterior.nc, as an ArviZ object."""
        self.require_draws()
        return arviz_compat.to_arviz(self._groups)

    def draws(self) -> pd.DataFrame:
        """One row for each posterior draw, and one column for each unknown, in its prior's unit.

        Example:
            >>> draws = result.draws()
            >>> chance = (draws["K2"] > draws["K3"]).mean()
        """
        self.require_draws()
        dataset = self._groups["posterior"]
        return pd.DataFrame({n: dataset[n].to_numpy().ravel() for n in self.summary["parameters"]})

    def table(self) -> pd.DataFrame:
        """One row for each unknown, in its prior's unit. A `caveat` names the priors it rests on.

        Example:
            >>> low, high = result.table().loc["K3", ["q05", "q95"]]
        """
        return _table(self.summary["parameters"], _FIT_COLUMNS if self._groups else _MAP_COLUMNS)

    def derived(self) -> pd.DataFrame:
        """One row for each derived quantity, such as the doubling time, in the working units.

        One that exists in only some draws is summarised over those, and its `caveat` says so.

        Example:
            >>> typical = result.derived()["median"]
        """
        columns = _DERIVED_COLUMNS if self._groups else ("map", "unit", "caveat")
        entries = {name: _with_share(own) for name, own in self.summary.get("derived", {}).items()}
        return _table(entries, columns).dropna(subset=columns[0])

    def __repr__(self) -> str:
        text = "\n\n".join(map(_as_text, self._shown()))
        lines = [f"{own['level'].upper()}: {own['title']}." for own in self._doubts()]
        if not self.converged:
            lines.insert(0 if self.model_fits else 1, "NOT CONVERGED: do not rely on these.")
        return "\n".join([*lines, *(line.rstrip() for line in text.splitlines())])

    def _repr_html_(self) -> str:
        warnings = (
            f"<p><b>{own['level'].title()}: {html.escape(own['title'])}.</b> "
            f"{html.escape(own['text'])}</p>"
            for own in self._doubts()
        )
        doubt = "" if self.converged else "<p><b>Not converged.</b></p>"
        return "".join([*warnings, doubt, *(own.to_html(**_STYLE) for own in self._shown())])

    def _warned(self) -> list[dict[str, str]]:
        return [own for own in self.summary["findings"] if own["level"] == "warning"]

    def _doubts(self) -> list[dict[str, str]]:
        """No warning must not pass for a good fit, where the fit could not be tested."""
        notes = (own for own in self.summary["findings"] if own["level"] == "note")
        untested = [own for own in notes if own["check"] == "untested"]
        return self._warned() + untested

    def _shown(self) -> list[pd.DataFrame]:
        """Verdicts on a model that does not fit, or what follows from it, would only mislead."""
        if not self.model_fits:
            return [self.table().drop(columns="verdict", errors="ignore")]
        derived = self.derived().rename_axis(columns="derived")
        if "verdict" in derived:  # one that no unknown enters has none
            derived = derived.dropna(subset="verdict")
        return [self.table(), *([] if derived.empty else [derived])]

    def require_draws(self) -> None:
        """Refuse a result of `fit_map`."""
        if not self._groups:
            raise InputError(f"{self.folder or 'this result'} has no posterior draws. Run `fit`.")


def _with_share(entry: dict[str, Any]) -> dict[str, Any]:
    if (share := entry.get("share_defined", 1)) == 1:
        return entry
    partial = f"exists in {min(share, 0.999):.1%} of draws"
    return entry | {"caveat": "; ".join(filter(None, [partial, entry.get("caveat")]))}


def _table(entries: Mapping[str, Any], columns: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame(list(entries.values()), list(entries)).reindex(columns=columns)
    blank = [key for key in ("unit", "caveat") if not any(own.get(key) for own in entries.values())]
    return table.drop(columns=blank)


def _as_text(table: pd.DataFrame) -> str:
    if "caveat" in table:
        width = table["caveat"].str.len().max()
        # pandas sets text to the right, so it is padded to stand on the left.
        table["caveat".ljust(width)] = table.pop("caveat").str.ljust(width)
    return table.to_string(**_STYLE)


def meshes_of(result: FitResult) -> dict[str, Mesh]:
    """The meshes on which it was fitted."""
    return {name: Mesh.from_record(mesh) for name, mesh in result.summary["meshes"].items()}


def save_result(result: FitResult, folder: Path) -> None:
    """summary.json goes first and comes back last, so it never describes other files."""
    if result.groups:
        with atomic_path(folder / POSTERIOR) as partial:
            arviz_compat.write_groups(result.groups, partial)
            (folder / SUMMARY).unlink(missing_ok=True)
    write_json(folder / CURVES, result.curves, indent=None)
    write_json(folder / SUMMARY, result.summary)


def load_result(folder: Location) -> FitResult:
    """Open the folder of a finished `fit` or `map`.

    All of it is read at once, so the result stays as it is whatever becomes of the folder.

    Args:
        folder: What was given as `out`, or `--out`.

    Example:
        >>> bf.load_result("fit").draws().to_csv("draws.csv")
    """
    path = Path(folder)
    if not (path / SUMMARY).is_file():
        if command_of(path) == "fit":
            raise InputError(
                f"{path}: the fit has not finished. Wait, or continue it with --resume."
            )
        raise InputError(f"{path}: no fit is saved here. Give the folder that `fit --out` wrote.")
    summary = read_json(path / SUMMARY)
    groups = {}
    if summary.get("command") == "fit":
        try:
            groups = arviz_compat.read_groups(path / POSTERIOR)
        except (OSError, ValueError):
            raise InputError(
                f"{path / POSTERIOR}: it is missing or damaged. `fit --resume` writes it again."
            ) from None
        upgrade_groups(groups)
    problem, why_not = None, ""
    try:
        problem = load_problem(path / INPUTS / "problem.toml")
    except InputError as error:
        why_not = str(error)  # a problem that holds Python functions is not needed for a report
    return FitResult(summary, read_json(path / CURVES), groups, problem, path, why_not)
