"""Workbooks, Parquet, Feather, Stata and ``.npy`` files, as tables."""

import contextlib
import csv
import io
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.io.dialect import decimal_mark
from sbi_meta.io.table import Table
from sbi_meta.io.text import TextOptions, option
from sbi_meta.io.text_table import read_table
from sbi_meta.storage import cells, npz
from sbi_meta.storage.integrity import check_decompressed, damaged

_NEEDS = {"xlsx": "openpyxl", "xls": "xlrd", "parquet": "pyarrow.parquet", "feather": "pyarrow"}


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and the like.
            yield
    except Exception as error:  # Each library fails on a damaged file in many ways.
        raise damaged(name, str(error)[:200] or type(error).__name__) from None


def read_frame(
    file: IO[bytes], name: str, kind: str, sheet: str | None, options: TextOptions
) -> Table:
    if kind == "xlsx" and "xl/workbook.xml" not in npz.open_archive(file, name).namelist():
        raise ValueError(
            f"{name} is a zip archive, but not a workbook. Unpack it; "
            "give simulations to `read`, and arrays of your own to `simll`."
        )
    library: Any = kind in _NEEDS and checks.from_extra(_NEEDS[kind], "formats", f"Reading {name}")
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if kind in ("xlsx", "xls"):
        sheets = _sheets(file, name, size, library if kind == "xlsx" else None)
        return _from_sheet(sheets, name, size, sheet, options)
    if kind == "npy":
        with _reading(name):
            values = npz.read_array(file, size, "fiubV", "its array")
            if not values.dtype.names:
                values = values.reshape(len(values), *values.shape[1:2] or [1]).astype(float)
                return Table(name, [""] * values.shape[1], values, may_have_row_names=False)
    import pandas as pd

    if kind == "parquet":
        with _reading(name):
            promised = library.read_metadata(file)
        check_decompressed(name, 8 * promised.num_rows * promised.num_columns, size)
    with _reading(name):
        if kind == "feather":  # pandas would follow damaged offsets into other memory.
            from pyarrow import feather

            (columns := feather.read_table(file)).validate(full=True)
            return _from_frame(columns.to_pandas(), name)
        frame = pd.DataFrame(values) if kind == "npy" else getattr(pd, f"read_{kind}")(file)
        return _from_frame(frame, name)


def _from_frame(frame: Any, name: str) -> Table:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    levels = zip(*(x if isinstance(x, tuple) else [x] for x in frame.columns), strict=True)
    names = [list(map(str, level)) for level in levels]
    table = Table(name, cells.joined_headings(names), np.empty(frame.shape))
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiub":
            table.values[:, k] = column.to_numpy(float, na_value=np.nan)
            continue
        if hasattr(column.dtype, "freq"):  # A period.
            column = column.dt.start_time
        texts = column.astype(str).where(column.notna(), "").tolist()
        numbers = {text: cells.number(text.strip(), ".") for text in set(texts)}
        table.values[:, k] = np.array([numbers[text] for text in texts], dtype=float)
        if words := {row: text for row, text in enumerate(texts) if numbers[text] is None}:
            table.words[k] = words
    return table


def _sheets(file: IO[bytes], name: str, size: int, openpyxl: Any) -> dict[str, list[Any]]:
    """The cells of each sheet."""
    if openpyxl is None:
        import pandas as pd

        with _reading(name):
            book = pd.ExcelFile(file, "xlrd", engine_kwargs={"logfile": io.StringIO()})
            frames = book.parse(None, header=None, dtype=object, na_filter=False)
        # pandas gives NaN for a cell such as #DIV/0!.
        return {x: f.fillna("#ERROR!").to_numpy().tolist() for x, f in frames.items()}
    found: dict[str, list[Any]] = {}
    with _reading(name):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
            rows, count = [], 0
            for row in sheet.iter_rows(values_only=True):
                check_decompressed(name, 8 * (count := count + len(row) + 50), size)
                rows.append(row)
            found[sheet.title] = rows
    return found


def _from_sheet(
    sheets: dict[str, list[Any]], name: str, size: int, wanted: str | None, options: TextOptions
) -> Table:
    """A sheet has titles, notes and margins as a text table has, so it is read as one."""
    sheets = {
        title: rows
        for title, rows in sheets.items()
        if any(x not in (None, "") and cells.marks(str(x)) for row in rows for x in row)
    }
    if wanted not in sheets and (wanted is not None or len(sheets) != 1):
        raise ValueError(
            f"{name} has numbers in the sheets: {checks.some(list(sheets), 20) or 'none'}. "
            f"Choose one with {option('sheet', 'NAME')}."
        )
    rows = sheets[wanted or next(iter(sheets))]
    width, copy = max(map(len, rows)), io.StringIO()
    check_decompressed(name, 8 * width * len(rows), size)
    # Only the numbers that are stored as text show which mark was typed.
    texts = ((line, x) for line, row in enumerate(rows, 1) for x in row if isinstance(x, str))
    decimal = options.decimal or decimal_mark(texts, None, name)[0]
    for row in rows:
        padded = [str(x).replace(".", decimal) if type(x) is float else x for x in row]
        padded += [None] * (width - len(row))
        csv.writer(copy).writerow(padded if padded not in ([None], [""]) else [])
    options = TextOptions(",", decimal, "utf-8", options.header, options.skip_lines)
    return read_table(io.BytesIO(copy.getvalue().encode(errors="replace")), name, options)
