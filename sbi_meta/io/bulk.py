"""The fast path for a large block of regular rows, whose numbers pandas parses."""

import io

import numpy as np

from sbi_meta.io import text
from sbi_meta.io.dialect import Dialect

# pandas pays for each column of a wide table, so it gets all the cells as one column. This number
# follows each row there, to show that every row has the same length.
_ROW_END = "-7e-307"


def parse(block: str, dialect: Dialect) -> tuple[np.ndarray, dict[int, dict[int, str]]] | None:
    """The values and words of each line, or None if the block needs reading cell by cell."""
    mark, width = dialect.delimiter, dialect.width
    first = text.split(block[: block.index("\n")], mark)
    if not mark.isascii() or mark == dialect.decimal or "#" in block or len(first) != width:
        return None
    labels: dict[int, list[str]] = {}
    if not dialect.is_plain(block[: block.index("\n")]):
        labels = {k: [] for k, cell in enumerate(first) if dialect.number(cell) is None}
    if len(labels) == width or (numeric := _without(labels, block, mark)) is None:
        return None
    # Once it has freed this much at once, glibc reuses the parser's memory. Otherwise each block
    # gets fresh pages, and reading takes half as long again.
    np.empty(8_000_000, np.uint8)
    data = numeric.encode(errors="replace")
    flat = data.replace(b"\n", (mark + _ROW_END + mark).encode())
    rows, values = (len(flat) - len(data)) // (len(_ROW_END) + 1), _numbers(flat, dialect)
    ends = np.flatnonzero(values == float(_ROW_END))
    if not np.array_equal(ends, np.arange(width, rows * (width + 1), width + 1)):
        return None
    values = values.reshape(rows, -1)[:, :width].copy()
    values[:, list(labels)] = np.nan
    is_blank = np.isnan(values[np.isnan(values[:, -1])]).all(axis=1).any()
    if is_blank and (width > 1 or "\n\n" in "\n" + block):  # Perhaps an empty row or a title.
        return None
    words = {}
    for k, cells in labels.items():
        tidy = {cell: text.split(cell, mark)[0] for cell in set(cells)}
        numbers = {cell: dialect.number(tidy[cell]) for cell in tidy}
        values[:, k] = np.array([numbers[cell] for cell in cells], dtype=float)
        words[k] = {row: tidy[cell] for row, cell in enumerate(cells) if numbers[cell] is None}
    return values, words


def _without(labels: dict[int, list[str]], block: str, mark: str) -> str | None:
    """The block with zeros for those columns, whose cells go into `labels`."""
    if not labels:
        return block
    lines = [line.split(mark) for line in block.split("\n")[:-1]]
    for k, cells in labels.items():
        for line in lines:
            if k >= len(line) or line[k].count('"') % 2:  # A delimiter may have been quoted.
                return None
            cells.append(line[k])
            line[k] = "0"
    return "\n".join(map(mark.join, lines)) + "\n"


def _numbers(cells: bytes, dialect: Dialect) -> np.ndarray:
    import pandas as pd

    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    for has_missing in (False, True):  # Looking for missing values takes a fifth longer.
        try:
            column = pd.read_csv(
                io.BytesIO(cells),
                sep="\x1f",
                lineterminator=dialect.delimiter,
                decimal=dialect.decimal,
                header=None,
                dtype=float,
                na_filter=has_missing,
                na_values=["", "NA", "NaN", "nan"],
                keep_default_na=False,
                skip_blank_lines=False,
                low_memory=False,
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
        except ValueError:
            continue
        if b"\x1f" not in cells:
            return column.to_numpy().ravel()
    return np.empty(0)
