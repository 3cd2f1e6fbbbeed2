"""Workbooks, Parquet, Feather, Stata and ``.npy`` files, as tables."""

import csv
import io
import warnings
from dataclasses import replace
from itertools import chain
from typing import IO, Any

from sbi_meta.core import checks
from sbi_meta.io.sources import first_bytes, size_of
from sbi_meta.io.text.dialect import decimal_mark
from sbi_meta.io.text.table import read_table
from sbi_meta.storage import npz
from sbi_meta.storage.integrity import check_decompressed, reporting_damage
from sbi_meta.times.table import cells
from sbi_meta.times.table.options import Options, one_of
from sbi_meta.times.table.table import Table, column_cells

_NEEDS = {"zip": "openpyxl", "xls": "xlrd", "parquet": "pyarrow.parquet", "feather": "pyarrow"}


def read_frame(file: IO[bytes], name: str, kind: str, options: Options) -> Table:
    library: Any = kind in _NEEDS and checks.from_extra(_NEEDS[kind], "formats", f"Reading {name}")
    size = size_of(file)
    with (
        reporting_damage(name, "Save a smaller table", MemoryError),  # Damage may ask for any size.
        warnings.catch_warnings(action="ignore"),  # Of styles and the like.
    ):
        if kind == "npy":
            values = npz.read_array(file, size, "fiubV", "its array", name)
            if not values.dtype.names:
                return Table.of_matrix(name, values)
        if kind in ("npy", "stata"):
            import pandas as pd

            return from_frame(pd.DataFrame(values) if kind == "npy" else pd.read_stata(file), name)
        if kind in ("parquet", "feather"):
            return from_frame(_by_arrow(file, name, kind, size), name)
        sheets = _new_sheets(library, file, name, size) if kind == "zip" else _old_sheets(file)
    return _from_sheet(sheets, name, size, options)


def _by_arrow(file: IO[bytes], name: str, kind: str, size: int) -> Any:
    from pyarrow import feather, ipc, parquet

    if kind == "parquet":
        promised = parquet.read_metadata(file)
        check_decompressed(name, 8 * promised.num_rows * promised.num_columns, size)
    elif first_bytes(file).startswith(b"ARROW"):  # Its batches may be compressed.
        batches, total = ipc.open_file(file), 0
        for k in range(batches.num_record_batches):
            total += batches.get_batch(k).get_total_buffer_size()
            check_decompressed(name, total, size)
    columns = (parquet if kind == "parquet" else feather).read_table(file)
    columns.validate(full=True)  # pandas would follow damaged offsets into other memory.
    return columns.to_pandas()


def from_frame(frame: Any, name: str) -> Table:
    if frame.index.dtype.kind == "m":  # Durations
        frame = frame.rename_axis("time")
    if any(frame.index.names) or frame.index.dtype.kind not in "iu" or frame.index.min() >= 1800:
        frame = frame.reset_index(allow_duplicates=True)
    levels = [[*map(str, frame.columns.get_level_values(k))] for k in range(frame.columns.nlevels)]
    columns = [column_cells(column) for _, column in frame.items()]
    return Table.of_columns(name, cells.joined_headings(levels), columns)


def _old_sheets(file: IO[bytes]) -> dict[str, list[Any]]:
    import pandas as pd

    book = pd.ExcelFile(file, "xlrd", engine_kwargs={"logfile": io.StringIO()})
    frames = book.parse(None, header=None, dtype=object, na_filter=False)
    # pandas gives NaN for a cell such as #DIV/0!.
    return {title: x.fillna("#ERROR!").to_numpy().tolist() for title, x in frames.items()}


def _new_sheets(openpyxl: Any, file: IO[bytes], name: str, size: int) -> dict[str, list[Any]]:
    """pandas would fill the whole rectangle up to a stray cell before its size could be checked."""
    found: dict[str, list[Any]] = {}
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs state them wrongly.
        found[sheet.title], count = [], 0
        for row in sheet.iter_rows(values_only=True):
            check_decompressed(name, 8 * (count := count + len(row) + 50), size)
            found[sheet.title].append(row)
    return found


def _from_sheet(sheets: dict[str, list[Any]], name: str, size: int, options: Options) -> Table:
    """A sheet has titles, notes and margins as a text table has, so it is read as one."""
    held = {title: map(str, chain.from_iterable(rows)) for title, rows in sheets.items()}
    titles = [x for x in sheets if cells.has_number(c for c in held[x] if c != "None")]
    rows = sheets[one_of(name, titles, options.object, "sheet")]
    width, copy = max(map(len, rows)), io.StringIO()
    check_decompressed(name, 8 * width * len(rows), size)
    # Only the numbers that are stored as text show which mark was typed.
    texts = ((line, x) for line, row in enumerate(rows, 1) for x in row if isinstance(x, str))
    decimal = options.decimal or decimal_mark(texts, None, name)[0]
    for row in rows:
        padded = [str(x).replace(".", decimal) if type(x) is float else x for x in row]
        padded += [None] * (width - len(row))
        csv.writer(copy).writerow(padded if padded not in ([None], [""]) else [])
    options = replace(options, delimiter=",", decimal=decimal, encoding="utf-8")
    return read_table(io.BytesIO(copy.getvalue().encode(errors="replace")), name, options)
