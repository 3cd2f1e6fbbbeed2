"""Workbooks, Parquet, Feather, Stata and ``.npy`` files, as tables."""

import csv
import io
import warnings
from dataclasses import replace
from itertools import chain
from typing import IO, Any, NamedTuple

from sbi_meta.core import checks
from sbi_meta.io.sources import first_bytes, size_of
from sbi_meta.io.text.dialect import decimal_mark
from sbi_meta.io.text.table import read_table
from sbi_meta.storage import npz
from sbi_meta.storage.integrity import check_decompressed, reporting_damage
from sbi_meta.times.table import cells
from sbi_meta.times.table.options import Options, one_of, option, warn
from sbi_meta.times.table.table import Table, column_cells

_NEEDS = {"zip": "openpyxl", "xls": "xlrd", "parquet": "pyarrow.parquet", "feather": "pyarrow"}


class _Workbook(NamedTuple):
    sheets: dict[str, list[Any]]
    counts_from_1904: bool
    uncalculated: dict[str, list[str]]  # By sheet, the cells whose formula has no stored value.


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
            import pandas as pd

            return from_frame(pd.DataFrame(values), name)
        if kind in ("parquet", "feather"):
            return from_frame(_by_arrow(file, name, kind, size), name)
        if kind == "stata":
            frame, labelled = _by_stata(file)
        else:
            book = _new_sheets(library, file, name, size) if kind == "zip" else _old_sheets(file)
    if kind != "stata":
        return _from_sheet(book, name, size, options)
    if labelled and options.missing is None:
        warn(
            f"{name}: labelled values were read as their numbers: {checks.some(labelled)}. If one "
            f"marks a missing value, give {option('missing', 'CODE')}; if not, give none."
        )
    return from_frame(frame, name)


def _by_stata(file: IO[bytes]) -> tuple[Any, list[str]]:
    """The frame, and the labels that gave way to their numbers. Names of categories stay."""
    import pandas as pd

    data, labelled = file.read(), []
    frame = pd.read_stata(io.BytesIO(data))
    if len(categorical := frame.select_dtypes("category").columns):
        codes = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    for column in categorical:
        pairs = dict(zip(codes[column].dropna(), frame[column].dropna(), strict=True))
        labels = {code: x for code, x in pairs.items() if isinstance(x, str)}
        words = {code: x for code, x in labels.items() if cells.number(x, ".") != code}
        absent = [code for code, x in words.items() if x.lower() in cells.MISSING]
        if len(labels) < len(pairs) or len(absent) == len(words):
            absent = [code for code in absent if code or words[code].lower() != "none"]
            frame[column] = codes[column].mask(codes[column].isin(absent))
            labelled += [
                f"{x!r} is {k:g} in {column}" for k, x in words.items() if k and k not in absent
            ]
    return frame, labelled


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


def _old_sheets(file: IO[bytes]) -> _Workbook:
    import pandas as pd

    book = pd.ExcelFile(file, "xlrd", engine_kwargs={"logfile": io.StringIO()})
    frames = book.parse(None, header=None, dtype=object, na_filter=False)
    # pandas gives NaN for a cell such as #DIV/0!.
    sheets = {title: x.fillna("#ERROR!").to_numpy().tolist() for title, x in frames.items()}
    return _Workbook(sheets, bool(book.book.datemode), {})


def _new_sheets(openpyxl: Any, file: IO[bytes], name: str, size: int) -> _Workbook:
    """pandas would fill the whole rectangle up to a stray cell before its size could be checked."""
    found: dict[str, list[Any]] = {}
    empty: dict[str, set[str]] = {}  # Cells that are stored, but with no value, not even "".
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state them wrongly.
        found[sheet.title], empty[sheet.title], count = [], set(), 0
        for row in sheet.iter_rows():
            check_decompressed(name, 8 * (count := count + len(row) + 50), size)
            found[sheet.title].append([cell.value for cell in row])
            blank = (cell for cell in row if cell.value is None and cell.data_type == "n")
            empty[sheet.title].update(x.coordinate for x in blank if hasattr(x, "coordinate"))
    uncalculated = {}
    for title in filter(empty.get, empty):
        (sheet := openpyxl.load_workbook(file, read_only=True)[title]).reset_dimensions()
        formulas = (x.coordinate for x in chain.from_iterable(sheet.rows) if x.data_type == "f")
        uncalculated[title] = [x for x in formulas if x in empty[title]]
    return _Workbook(found, book.epoch.year == 1904, uncalculated)


def _from_sheet(book: _Workbook, name: str, size: int, options: Options) -> Table:
    """A sheet has titles, notes and margins as a text table has, so it is read as one."""
    sheets = book.sheets
    held = {title: map(str, chain.from_iterable(rows)) for title, rows in sheets.items()}
    titles = [x for x in sheets if cells.has_number(c for c in held[x] if c != "None")]
    rows = sheets[title := one_of(name, titles, options.object, "sheet")]
    if formulas := book.uncalculated.get(title):
        warn(
            f"{name}: the formulas in {checks.some(formulas)} have no stored value, and were read "
            "as empty. Open the workbook in a spreadsheet program and save it, which computes them."
        )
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
    table = read_table(io.BytesIO(copy.getvalue().encode(errors="replace")), name, options)
    return replace(table, epoch="1904-01-01") if book.counts_from_1904 else table
