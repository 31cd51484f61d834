"""Tables whose cells have types: Excel workbooks and pandas DataFrames."""

import datetime as dt
import io
import itertools
import math
import warnings
import zipfile
from collections.abc import Collection, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesfilm.arrays import Array
from bayesfilm.errors import InputError, suggest
from bayesfilm.files.sheet import (
    MAX_FILE_BYTES,
    MAX_HEADER_ROW,
    Sheet,
    check_size,
    folded,
    header_score,
)

# Excel shows a duration of a day or more as a date just after this one.
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


def read_frame(frame: pd.DataFrame) -> Sheet:
    """Rows are numbered from 1, and a named index counts as a column."""
    name = "the DataFrame"
    check_size(name, *frame.shape)
    series = [frame.iloc[:, index] for index in range(frame.shape[1])]
    series += [
        frame.index.get_level_values(level).to_series()
        for level, title in enumerate(frame.index.names)
        if title is not None and title not in frame.columns
    ]
    filled = np.flatnonzero(np.any([own.notna().to_numpy() for own in series], axis=0))
    columns = [_frame_column(own)[filled] for own in series]
    return Sheet(name, [str(own.name).strip() for own in series], columns, filled + 1)


def _frame_column(series: pd.Series) -> Array:
    if series.dtype.kind in "fiu":
        return series.to_numpy(float, na_value=np.nan)
    return np.array([_cell(value) for value in series], object)


def _cell(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, dt.datetime) and value.year <= 1900:
        value = value - _EXCEL_EPOCH
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def read_workbook(content: bytes, name: str, sheet: str | None, wanted: Collection[str]) -> Sheet:
    """The named sheet, or else the only one whose header holds the `wanted` names."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"{name}: unpacked, it is over the limit of {MAX_FILE_BYTES // 10**6} MB. "
                    "Save the sheet as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            title = _chosen_sheet(pages, name, sheet, wanted)
            return _read_page(pages[title], f"{name}, sheet '{title}'", wanted)
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in zipfile, the XML parser or openpyxl
        raise InputError(
            f"{name}: it is not a readable workbook. Save it as xlsx or CSV."
        ) from None


def _chosen_sheet(
    pages: dict[str, Any], name: str, sheet: str | None, wanted: Collection[str]
) -> str:
    if sheet is not None:
        for title in pages:
            if folded(title) == folded(sheet):
                return title
        raise InputError(f"{name}: no sheet is named '{sheet}'. {suggest(sheet, pages)}")
    scores = {title: _best_header(page, wanted)[0] for title, page in pages.items()}
    if len(fitting := [title for title, score in scores.items() if score > 1]) > 1:
        raise InputError(
            f"{name}: the sheets {', '.join(map(repr, fitting))} could each hold the data. "
            f'Choose one with sheet = "{fitting[0]}".'
        )
    return max(scores, key=scores.__getitem__)


def _rows(page: Any) -> Iterator[tuple[int, list[float | str]]]:
    page.reset_dimensions()  # some programs record a wrong size
    for row, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and not str(cells[-1]).strip():
            cells.pop()
        if cells:
            yield row, cells


def _titles(cells: list[float | str]) -> list[str]:
    return [cell.strip() if isinstance(cell, str) else f"{cell:g}" for cell in cells]


def _best_header(page: Any, wanted: Collection[str]) -> tuple[int, bool, int]:
    """The best row's score, whether it has several cells, and its number negated."""
    merits = [
        (header_score(_titles(cells), wanted), len(cells) > 1, -row)
        for row, cells in itertools.islice(_rows(page), MAX_HEADER_ROW)
    ]
    return max(merits, default=(-1, False, 0))


def _read_page(page: Any, name: str, wanted: Collection[str]) -> Sheet:
    header_row = -_best_header(page, wanted)[2]
    if not header_row:
        raise InputError(f"{name}: it is empty. It needs a header row, and a row for each time.")
    below = itertools.dropwhile(lambda entry: entry[0] < header_row, _rows(page))
    first = next(below)[1]
    rows, records = [], []
    for row, cells in below:
        if cells != first and not (len(cells) == 1 and str(cells[0]).startswith("#")):
            rows.append(row)
            records.append((cells + [""] * len(first))[: len(first)])
            check_size(name, len(rows), len(first))
    grid = np.array(records, object).reshape(len(rows), len(first))
    return Sheet(name, _titles(first), list(grid.T), np.array(rows, int), header_row)
