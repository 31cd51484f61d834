"""Tables in text files: commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from bayesfilm.errors import InputError, located
from bayesfilm.files.sheet import MAX_HEADER_ROW, Sheet, check_size, header_score

_SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
_CHUNK_CELLS = 200_000
_LONGEST_HEADER = 1_000_000
_TEXT = np.dtypes.StringDType()
_CELL_ERROR = re.compile(r"#([A-Z/0]+[!?]?|#+)\s*$")
# Between spaces, a unit in brackets stays with its name and a time of day with its date.
_WORD = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+(?:\s+[(\[][^)\]]{0,60}[)\]]+)?)')


def read_delimited(text: str, name: str, wanted: Collection[str]) -> Sheet:
    """The table whose header holds most of the `wanted` names, which are folded."""
    with located(name):
        start, delimiter = _find_header([*itertools.islice(_lines(text), MAX_HEADER_ROW)], wanted)
    if delimiter != _SPACES and '" ' in text:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    lines = itertools.islice(_lines(text), start, None)
    records = _records(itertools.chain([next(lines).lstrip("# ")], lines), delimiter, start, name)
    header = [title.strip() for title in next(records)[1]]
    chunks, rows, cells = [], [], []
    for row, record in _data_records(records, header, name):
        rows.append(row)
        cells += record
        if len(cells) >= _CHUNK_CELLS:
            check_size(name, len(rows), len(header))
            chunks.append(np.array(cells, _TEXT))
            cells = []
    grid = np.concatenate([*chunks, np.array(cells, _TEXT)]).reshape(len(rows), len(header))
    return Sheet(name, header, list(grid.T), np.array(rows, int), start + 1)


def _lines(text: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(lines: list[str], wanted: Collection[str]) -> tuple[int, str]:
    """The line and delimiter that give most wanted names, above a row of data that fits them."""
    filled = [number for number, line in enumerate(lines) if line.strip(" \t\r\n,;|")]
    if not filled:
        raise InputError("it is empty. It needs a header row, and a row for each time.")
    data = [n for n in filled if not lines[n].startswith("#") and re.search(r"\d", lines[n])]
    ranked: list[tuple[tuple[int, ...], int, str]] = []
    for number in filled:
        line = lines[number][:_LONGEST_HEADER]
        if ranked and not re.search(r"[^\W\deE]|^[^\d]*$", line):
            continue  # only numbers
        below = next((lines[n][:_LONGEST_HEADER] for n in data if n > number), "")
        for preference, delimiter in enumerate(_DELIMITERS):
            cells = _split(line.lstrip("# "), delimiter)
            score = header_score(cells, wanted) if len(cells) > 1 else 0
            fits = len(cells) > 1 and len(_split(below, delimiter)) == len(cells)
            merit = (fits and score > 1, score, fits, not line.startswith("#"), -preference)
            ranked.append((merit, -number, delimiter))
    _, number, delimiter = max(ranked)
    return -number, delimiter


def _records(
    lines: Iterable[str], delimiter: str, skipped: int, name: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on."""
    if delimiter == _SPACES:
        yield from enumerate((_split(line, _SPACES) for line in lines), skipped + 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = skipped + 1
    try:
        for record in reader:
            yield row, record
            row = skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, row {row}: a quotation mark is not closed at the end of its cell, or a cell "
            f"is over {csv.field_size_limit():,} characters long. Correct that cell."
        ) from None


def _data_records(
    records: Iterable[tuple[int, list[str]]], header: list[str], name: str
) -> Iterator[tuple[int, list[str]]]:
    """The records that hold data, each as wide as the header."""
    width = len(header)
    named = max((index + 1 for index, title in enumerate(header) if title), default=0)
    for row, record in records:
        joined = "".join(record).strip()
        if not joined or record == header or (joined[0] == "#" and _is_comment(record, header)):
            continue
        if len(record) != width:
            if len(record) < named or "".join(record[width:]).strip():
                remedy = (
                    "Keep a separator, or write NA, for each missing cell, and start notes with #."
                    if len(record) < named
                    else "Put quotes around a cell with a separator or a decimal comma in it."
                )
                raise InputError(
                    f"{name}, row {row}: the header has {named} columns, "
                    f"and this row has {len(record)}. {remedy}"
                )
            record = (record + [""] * width)[:width]
        yield row, record


def _is_comment(record: list[str], header: list[str]) -> bool:
    """A full row that starts with a label such as #1, or with #N/A or #REF!, is data."""
    first = record[0].lstrip()
    if not first.startswith("#"):
        return False
    if header_score(header[:1], ("time", "measurement")) and not _CELL_ERROR.match(first):
        return True
    return len(record) != len(header) or first[1:2] in " #" or not "".join(record[1:]).strip()
