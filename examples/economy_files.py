"""Read the three series of unemployment.py, as published or as a spreadsheet saves them again.

A file does not say how its dates and numbers are spelt. Each spelling is tried on the whole column, and
one is accepted only if it alone fits what is known about the series.
"""

import codecs
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Source(NamedTuple):
    file_name: str
    url: str
    columns: tuple[str, ...]  # The value's column, by any of these names.
    plausible: tuple[float, float]
    calendar: str
    on_calendar: Callable[[pd.DatetimeIndex], bool]
    longest_gap_days: int


CLAIMS = Source(
    "ICSA.csv",
    "https://fred.stlouisfed.org/series/ICSA",
    ("icsa", "value"),
    (5e4, 2e7),
    "Saturdays",
    lambda dates: (dates.day_of_week == 5).all(),
    7,
)
PRICES = Source(
    "CPIAUCNS.csv",
    "https://fred.stlouisfed.org/series/CPIAUCNS",
    ("cpiaucns", "value"),
    (5, 2000),
    "the first days of months",
    lambda dates: (dates.day == 1).all(),
    31,
)
STOCKS = Source(
    "GSPC_daily.csv",
    "https://finance.yahoo.com/quote/%5EGSPC/history",
    ("adj close", "close"),
    (2, 5e4),
    "trading days",
    lambda dates: (dates.day_of_week < 6).all(),
    15,
)

LAST_DAY = pd.Timestamp("2014-12-31")  # Later gaps do not matter.

_DATE_COLUMNS = ("date", "observation date")
_MISSING = {"", ".", "null", "na", "n/a", "#n/a", "nan"}
_DATE_FORMATS = ("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%Y%m%d")
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def _text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK", b"\xd0\xcf")):
        raise ValueError("it is a workbook; save it as CSV")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:100]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Everything that is read is ASCII, so the code page of the rest does not matter.
    return raw.decode(encoding or "utf-8", errors="replace").rstrip("\x1a\0")


def _columns(text: str, source: Source) -> tuple[pd.Series, pd.Series]:
    """The dates and the values as text, indexed by line number."""
    lines = text.splitlines()
    for number, line in enumerate(lines[:50]):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            names = [" ".join(cell.lower().replace("_", " ").split()) for cell in cells]
            found = [
                [names.index(name) for name in known if name in names]
                for known in (_DATE_COLUMNS, source.columns)
            ]
            if not all(found):
                continue
            table = pd.read_csv(
                io.StringIO("\n".join(lines[number:])),
                sep=separator,
                header=None,
                dtype=str,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            ).fillna("")
            table.index += number + 1
            dates, values = (table[column[0]].iloc[1:].str.strip() for column in found)
            filled = (dates != "") | (values != "")
            return dates[filled], values[filled]
    raise ValueError(f"no header names a date column and the column {source.columns[0].upper()!r}")


def _only(
    readings: list[pd.Series], cells: pd.Series, fits: Callable[[pd.Series], bool], kind: str
) -> pd.Series:
    complete = [reading for reading in readings if reading.notna().all()]
    if not complete:
        line = max(readings, key=lambda reading: reading.notna().sum()).isna().idxmax()
        raise ValueError(f"line {line} has {cells[line]!r}, but the column should hold {kind}")
    fitting = [reading for reading in complete if fits(reading)]
    if not fitting or not all(reading.equals(fitting[0]) for reading in fitting):
        problem = "can be read in two ways" if fitting else "do not fit this series"
        raise ValueError(f"entries such as {cells.iloc[0]!r} {problem}: the column should hold {kind}")
    return fitting[0]


def _dates(cells: pd.Series, source: Source) -> pd.Series:
    plain = cells.str.replace(r"[ T]\d+:\d\d.*$", "", regex=True).str.replace(r"[/., ]+", "-", regex=True)
    readings = [pd.to_datetime(plain, format=layout, errors="coerce") for layout in _DATE_FORMATS]
    kind = f"{source.calendar}, with four-digit years, best written like 2005-06-01"
    # Some versions of pandas read a two-digit year as one of the first century.
    readings = [reading.where(reading.dt.year > 1800) for reading in readings]
    return _only(readings, cells, lambda dates: source.on_calendar(pd.DatetimeIndex(dates)), kind)


def _numbers(cells: pd.Series, source: Source) -> pd.Series:
    plain, readings = cells.str.replace("[\\s\u00a0\u202f'\u2019$]", "", regex=True), []
    for decimal, grouping in ".,", ",.":
        point, comma = re.escape(decimal), re.escape(grouping)
        spelt = plain.str.fullmatch(rf"(\d+|\d{{1,3}}({comma}\d{{3}})+)({point}\d*)?([eE][-+]?\d+)?")
        readings.append(plain.where(spelt).str.replace(grouping, "").str.replace(decimal, ".").astype(float))
    kind = "numbers from {:g} to {:g}".format(*source.plausible)
    return _only(readings, cells, lambda values: values.between(*source.plausible).all(), kind)


def read_series(path: Path, source: Source) -> pd.Series:
    """Values by date, in order. Raises ValueError with the cause and the mend."""
    try:
        dates, values = _columns(_text(path), source)
        known = ~values.str.lower().isin(_MISSING)
        if not known.any():
            raise ValueError("it has no values")
        dates, values = _dates(dates[known], source), _numbers(values[known], source)
        if dates.duplicated().any():
            raise ValueError(f"line {dates.duplicated().idxmax()} repeats a date")
        series = pd.Series(values.to_numpy(), pd.DatetimeIndex(dates.to_numpy()).as_unit("s")).sort_index()
        gaps = series[:LAST_DAY].index.to_series().diff().dt.days
        if gaps.max() > source.longest_gap_days:
            raise ValueError(f"values are missing before {gaps.idxmax():%Y-%m-%d}")
    except (OSError, ValueError, csv.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error).strip()
        raise ValueError(f"{path}: {cause}. Correct it, or download it as CSV from {source.url}") from error
    return series
