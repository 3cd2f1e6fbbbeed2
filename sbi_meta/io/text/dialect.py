"""Works out from a table's first lines its delimiter, its header and its decimal mark."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice, pairwise, zip_longest
from statistics import mode
from typing import Any, NamedTuple

from sbi_meta.io.text import decoding
from sbi_meta.io.text.decoding import Row, Text
from sbi_meta.times.table import cells, headings
from sbi_meta.times.table.options import Options, option, warn

_DELIMITERS = "\t;|, "  # In order of preference.
_LOOKED_AT = 25  # Columns, and rows, that are enough to tell a header from data.
_WHOLE = re.compile(r"[-+]?\d+")
_SERIES = ["", "0"]  # What pandas writes above a series without a name.
_TWO_HEADINGS = re.compile(r"# ?[^\W\d]\w*,\w+\s*")  # As NumPy writes a header.
_FLAGGED = re.compile(r"\t[-\d.:]+ [a-z]{1,3}(\t|$)")  # Eurostat's "5.1 p" is one cell.


class Dialect(NamedTuple):
    delimiter: str
    decimal: str
    thousands: bool  # Whether the other mark may group digits.
    width: int
    margin: int  # Empty columns to the left of a table that starts further in.
    names: list[str] | None
    header: Row | None
    titles: list[Row]
    lines_above: int  # The data start after these.


def detect(source: Text, options: Options) -> Dialect:
    name, skipped = source.source, options.skip_lines
    lines = _sample(source, skipped)
    delimiter = options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)):
        delimiter, lines, skipped = delimiter or declared[1], lines[1:], skipped + 1
    delimiter = delimiter or _delimiter(lines, options, name)
    filled = [row for row in decoding.rows(lines, skipped + 1, delimiter, name) if any(row.cells)]
    rows = [row for row in filled if not decoding.is_comment(row.raw)]
    rows = trimmed(rows, lambda row: cells.has_number(row.cells)) or rows  # Ignore footnotes.
    is_commented = options.header and _has_header_in_comment(filled, rows, delimiter)
    start = _first_data_row(rows, False if is_commented else options.header, name)
    while start and {*rows[start - 1].cells} <= {*options.missing_words}:
        start -= 1  # In a lone column, a first value such as ND looks like the heading.
    body = rows[start:]
    above = [row for row in filled if row.line < body[0].line]
    # Cells that are empty in every row are only trailing delimiters.
    usual = mode(len(row.cells) for row in body)
    width = min(usual, max(len(trimmed(row.cells)) for row in body))
    candidates = [] if options.header is False else above
    header, names = _header(candidates, body, width, usual, delimiter, name)
    if names is None and options.header is None and _may_be_header(body):
        warn(
            f"{name}, line {body[0].line}: {body[0].raw[:40]!r} was read as data. If it is the "
            f"header, give {option('header', 'yes')}; if not, give no."
        )
    skipped = max([skipped, *(row.line + row.raw.count("\n") for row in above)])
    decimal, thousands = options.decimal, True
    if not decimal:  # Semicolons go with decimal commas, and other delimiters with points.
        found = ((row.line, cell) for row in body for cell in row.cells[:200])
        columns = islice(zip(*(row.cells for row in body), strict=False), 200)
        mark = "," if delimiter == ";" else "."
        is_doubtful = any(cells.may_group(column, mark) for column in columns)
        decimal, thousands = decimal_mark(found, None if is_doubtful else mark, name)
    titles = [row for row in above if row is not header]
    width = len(names) if names else width
    shown = [row.cells for row in body] + ([names] if names and any(names) else [])
    margin = min(next(k for k, cell in enumerate(row) if cell) for row in shown)
    return Dialect(delimiter, decimal, thousands, width, margin, names, header, titles, skipped)


def trimmed(items: list[Any], is_kept: Callable[[Any], bool] = bool) -> list[Any]:
    return items[: next((k for k in range(len(items), 0, -1) if is_kept(items[k - 1])), 0)]


def _sample(source: Text, skip_lines: int) -> list[str]:
    source.restart(skip_lines)
    lines: list[str] = []
    size = filled = quotes = 0
    while line := source.lines(0):
        lines.append(line[:-1])
        size += len(line)
        filled += bool(line.strip(" \t\n,;")) and not decoding.is_comment(line)
        quotes += line.count('"')
        enough = filled >= 500 or (filled >= 6 and size > 100_000)
        if (enough and (quotes % 2 == 0 or size > decoding.BLOCK)) or len(lines) > 100_000:
            break
    return lines


def _later(rows: list[Any]) -> list[Any]:
    """Rows far enough down to be data, last first, so that they win a tied vote."""
    return rows[len(rows) // 2 :][::-1][:_LOOKED_AT]


def _delimiter(lines: list[str], options: Options, name: str) -> str:
    """The one that leaves the least text outside numbers and dates. One column gets a tab."""
    has_two_headings = not options.decimal and any(map(_TWO_HEADINGS.fullmatch, lines[:_LOOKED_AT]))
    lines = [line for line in lines if re.search(r"\w", line) and not decoding.is_comment(line)]
    tabs = {line.count("\t") for line in lines}
    if not lines or (len(tabs) == 1 and tabs != {0} and any(map(_FLAGGED.search, lines))):
        return "\t"
    lines = [line[:400] for line in lines]
    table = trimmed(
        lines, lambda x: any(cells.has_number(decoding.split(x, c)) for c in _DELIMITERS)
    )
    lines = table or lines
    unread, widths = {}, {}
    for mark in _DELIMITERS:
        rows = [decoding.split(line, mark) for line in _later(lines)]
        words = (cell for row in rows for cell in row if not _is_value(cell))
        unread[mark] = sum(map(str.isalnum, chain.from_iterable(words)))
        widths[mark] = mode(map(len, rows))
    # Spaces find more numbers in "1 Jan 2021 (Fri),5", but only the comma fits the header.
    if unread[" "] and any(_fits_header(lines, mark, widths[mark]) for mark in _DELIMITERS[:-1]):
        del unread[" "]
    best = min(unread, key=lambda mark: (unread[mark], widths[mark] == 1))
    could_be_one_column = widths["\t"] == 1 and unread["\t"] == unread[best]
    could_be_one_column &= not has_two_headings
    if best == "," and could_be_one_column and _commas_are_in_numbers(lines, options, name):
        return "\t"
    return best if widths[best] > 1 else "\t"


def _fits_header(lines: list[str], mark: str, width: int) -> bool:
    pairs = pairwise(decoding.split(line, mark) for line in lines[: 2 * _LOOKED_AT])
    even = ((a, b) for a, b in pairs if len(a) == len(b) == width > 1)
    return any(cells.has_number(b) and not cells.has_number(a) for a, b in even)


def _is_value(cell: str) -> bool:
    return bool(cells.marks(cell)) or (not re.search(r",\S", cell) and cells.kind(cell) == "date")


def _commas_are_in_numbers(lines: list[str], options: Options, name: str) -> bool:
    """Whether a line such as ``1,5`` is one number, not two."""
    if options.decimal:
        return options.decimal == ","
    start = next((k for k, line in enumerate(lines) if cells.marks(line.strip())), len(lines))
    body = [line.strip() for line in lines[start:]]
    if not body or any(line.startswith("-0,") for line in body):
        return bool(body)
    if body[0].split(",") == _SERIES or (start and len(decoding.split(lines[start - 1], ",")) > 1):
        return False
    has_fractions = any(re.search(r",0\d", line) or _WHOLE.fullmatch(line) for line in body)
    if has_fractions or (start and not _counts_up([line.partition(",")[0] for line in body])):
        return True
    raise ValueError(
        f"{name}: {body[0]!r} could be one number with a decimal comma, or two columns. "
        f"Give {option('decimal', 'comma')} or {option('delimiter', 'comma')}."
    )


def _counts_up(row: Sequence[str]) -> bool:
    return row[0] in ("0", "1") and all(c == str(k) for k, c in enumerate(row, int(row[0])))


def _ends_in_times(row: list[str]) -> bool:
    """Whether a heading is followed by evenly spaced years or the like: ``town,2010,2011,2012``."""
    times = [int(x) for x in row if x.isdecimal() and headings.NUMBERED_TIME.fullmatch(x)]
    if len(times) < max(3, sum(bool(x and cells.marks(x)) for x in row[:_LOOKED_AT])):
        return False
    step = mode(steps := [b - a for a, b in pairwise(times)])
    is_even = bool(step) and 2 * steps.count(step) >= len(times)
    return is_even and (abs(step) == 1 or not row[0].isdecimal())


def _heads_codes(row: list[str], below: list[str]) -> bool:
    """Whether it has a word above the dates, and codes above the rest: ``date,1001,1003``."""
    others = [pair for pair in zip(row, below, strict=False) if not pair[0].isdecimal()]
    if len(others) != 1 or not len(set(row)) == len(row) > 1:
        return False
    word, date = others[0]
    is_name = word and not re.search(r"\d", word) and not headings.TOTAL_WORD.search(word)
    return bool(is_name) and cells.kind(word) == "word" and cells.kind(date) == "date"


def _first_data_row(rows: list[Row], header: bool | None, name: str) -> int:
    """The first row whose cells are of the kinds that their columns hold further down."""
    later = [row.cells[:_LOOKED_AT] for row in _later(rows)]
    kinds = ([cells.kind(cell) for cell in column if cell] for column in zip_longest(*later))
    columns = [max(("blank", "number", "date", "word"), key=x.count) for x in kinds]

    def agreement(row: Row) -> list[bool]:
        pairs = zip(row.cells, columns, strict=False)
        return [cells.kind(c) == kind for c, kind in pairs if c and kind in ("number", "date")]

    for start, row in enumerate(rows):
        votes = agreement(row)
        has_header = start and len(trimmed(rows[start - 1].cells)) >= len(columns) > 1
        advantage = 2 * sum(votes) - len(votes)
        if votes and not advantage:
            # Either a mistyped first row, or a line such as "Seed,42" with the header yet to come.
            below = [r for r in rows[start + 1 :][:10] if r.cells != rows[start - 1].cells]
            header_follows = any(agreement(r) == [False] * len(votes) for r in below)
            advantage = bool(votes[0] or has_header) and not header_follows
        if advantage > 0:
            if header is None and start + 1 < len(rows) and not has_header:
                return start + _is_numeric_header(rows[start:], start > 0, name)
            is_header = header and (not start or _counts_up(row.cells))
            return start + bool(is_header and start + 1 < len(rows))
    raise ValueError(
        f"{name} has no rows of numbers near its top. Check that it is the right file and was "
        f"written to the end, or give {option('delimiter', 'CHAR')}."
    )


def _has_header_in_comment(filled: list[Row], rows: list[Row], delimiter: str) -> bool:
    """Whether a comment has a heading for each of the numbers below it, as NumPy writes them."""
    if not rows or "word" in map(cells.kind, rows[0].cells[:_LOOKED_AT]):
        return False
    comments = (row.raw.lstrip("# ") for row in filled if row.line < rows[0].line)
    return any(len(decoding.split(x, delimiter)) == len(rows[0].cells) for x in comments)


def _may_be_header(body: list[Row]) -> bool:
    """Whether the first row's numbers are unlike those below, or its label is a usual heading."""
    first, *below = (row.cells[:_LOOKED_AT] for row in body)
    kinds = list(map(cells.kind, first))
    pairs = zip(first, kinds, zip(*below, strict=False), strict=False)
    numbers = [(x, column) for x, kind, column in pairs if kind == "number"]
    if not numbers or "date" in kinds:
        return False
    are_whole = all(
        x.isdecimal() and not any(map(_WHOLE.fullmatch, column)) for x, column in numbers
    )
    if "word" not in kinds:
        rises = are_whole and all(0 < a < b for a, b in pairwise(float(x) for x, _ in numbers))
        return rises and len(numbers) > 1
    label, others = first[k := kinds.index("word")], [x for row in below for x in row[k:][:1]]
    if label in others or headings.TOTAL_WORD.search(label):
        return False
    is_heading = headings.LABEL.fullmatch(headings.plain(label)) or headings.has_role(label)
    is_numbered = any(map(str.isdigit, label))  # Such as job1 above job2
    is_apart = not is_numbered and all(_stands_apart(*pair) for pair in numbers)
    return bool(is_heading or are_whole or is_apart)


def _stands_apart(cell: str, column: Sequence[str]) -> bool:
    """Whether it is a year, or further from the others than they are from each other."""
    own, *others = (cells.number(x.replace(",", "."), ".") for x in (cell, *column))
    seen = [x for x in others if x is not None and x == x]
    if own is None or not seen:
        return False
    is_year = bool(headings.NUMBERED_TIME.fullmatch(cell))
    return is_year or not 2 * min(seen) - max(seen) <= own <= 2 * max(seen) - min(seen)


def _is_numeric_header(rows: list[Row], below_text: bool, name: str) -> bool:
    """pandas heads columns 0, 1, 2, and R quotes whatever names a matrix has."""
    first = rows[0]
    body = [row for row in rows[1:_LOOKED_AT] if row.cells != first.cells]
    if not body:
        return False
    is_quoted = first.raw.count('"') == 2 * len(first.cells) > 2 + body[0].raw.count('"')
    if is_quoted or (_ends_in_times(first.cells) and not _ends_in_times(body[0].cells)):
        return True
    labels = [row.cells[0] for row in body]
    has_labels = all(cells.kind(label) in ("date", "word") for label in labels)
    if not first.cells[0] and (has_labels or (len(body) > 1 and _counts_up(labels[:3]))):
        return True
    if _heads_codes(first.cells, body[0].cells) or (first.cells == _SERIES and all(labels)):
        return True
    numbers = first.cells[1:] if cells.kind(first.cells[0]) == "word" else first.cells
    below = (cell for row in body for cell in row.cells[-len(numbers) :][:_LOOKED_AT])
    has_wholes = any(map(_WHOLE.fullmatch, below))
    if (counts_up := len(numbers) > 1 and _counts_up(numbers)) and not has_wholes:
        return True
    could_be_lone = numbers == ["0"] and not (below_text or has_wholes)
    if not (could_be_lone or (counts_up and len(numbers) > 3)):
        return False
    raise ValueError(
        f"{name}, line {first.line}: {first.raw[:30]!r} could be a header or data. "
        f"Give {option('header', 'yes or no')}."
    )


def _header(
    above: list[Row], body: list[Row], width: int, usual: int, delimiter: str, name: str
) -> tuple[Row | None, list[str] | None]:
    """The fullest row above the data that has a heading for each column, and those headings."""
    found: list[tuple[tuple[bool, int, int], Row, list[str]]] = []  # Each with its rank.
    doubtful, previous = [], None
    for row in above:
        comment = bool(decoding.is_comment(row.raw))
        names = decoding.split(row.raw.lstrip("# "), delimiter) if comment else row.cells
        if len(names) == usual - 1 > 0 and not comment and _has_row_names(row, body, width):
            names = ["", *names]  # R's write.table gives the row names no heading.
        if len(names) >= width and (size := len(trimmed(names))) <= usual:
            follows = previous == (comment, row.line - 1)
            are_units = follows and _are_units(names, found[-1][2])
            previous = comment, row.line
            if are_units is None:
                doubtful.append(row)
            if not are_units:
                rank = (not comment, sum(name[:1].isalnum() for name in names), row.line)
                found.append((rank, row, names[: max(size, width)]))
    if not found:
        if (
            above
            and width > 1
            and (row := above[-1]).cells[1:]
            and not decoding.is_comment(row.raw)
        ):
            raise ValueError(
                f"{name}, line {row.line} has {len(row.cells)} headings, but the rows below have "
                f"{usual} cells. Mend the header, or give {option('delimiter', 'CHAR')}; if that "
                f"line is a title, give {option('header', 'no')}."
            )
        return None, None
    (is_plain, *_), row, names = max(found)
    if levels := _levels([x for _, _, x in found if len(x) == len(names)], body[0].cells):
        return found[-1][1], levels
    skip = f"pass over the lines above it with {option('skip_lines', 'N')}"
    if width == 1 and found[1:] and is_plain and re.search(r"(^|[\s-])\d+[.,]\d", names[0]):
        raise ValueError(
            f"{name}, line {row.line}: {names[0]!r} could be a heading or a mistyped number. "
            f"Mend it, or {skip}."
        )
    if row in doubtful:
        warn(
            f"{name}, line {row.line}: {row.raw[:40]!r} was taken for the header. If it holds "
            f"the units of the line above, remove it; if not, {skip}."
        )
    return row, names


def _are_units(row: list[str], above: list[str]) -> bool | None:
    """Whether `row` holds the units of the headings `above`. None if either could be the header."""
    row, above = row[:_LOOKED_AT], above[:_LOOKED_AT]
    words = [x for x in above if x]
    could_head = all(above[1:]) and all(cells.kind(x) == "word" for x in words)
    if not could_head or len(set(words)) < len(words) or row == above:
        return False
    share = sum(bool(headings.MEASURE.fullmatch(x)) for x in row) / max(1, sum(map(bool, row)))
    advantage = sum(map(headings.is_telling, above)) - sum(map(headings.is_telling, row))
    if (share > 0.5 and advantage >= 0) or (share == 0.5 and advantage > 0):
        return True
    return None if share > 0.5 or (advantage >= 0 and len(row) > 1) else False


def _levels(rows: list[list[str]], data: list[str]) -> list[str] | None:
    """Headings in several rows, as pandas writes those of prices by ticker."""
    if len(rows) < 2:
        return None
    numeric = [k for k in range(min(len(data), len(rows[0]))) if any(row[k] for row in rows)]
    numeric = [k for k in numeric if cells.kind(data[k]) in ("number", "blank")]
    has_index = len(rows) > 2 and not any(rows[-1][k] for k in numeric[1:] or numeric)
    numeric = [k for k in numeric if not (has_index and rows[-1][k])]
    levels = [[row[k] for k in numeric] for row in (rows[:-1] if has_index else rows)[-2:]]
    if not all(row and all(row) for row in levels):
        return None
    joined = dict(zip(numeric, cells.joined_headings(levels), strict=True))
    names = [joined.get(k) or x or rows[-2 - has_index][k] for k, x in enumerate(rows[-1])]
    return names if has_index or len(set(levels[1])) < len(levels[1]) else None


def _has_row_names(header: Row, body: list[Row], width: int) -> bool:
    firsts = [row.cells[0] for row in body if row.cells != header.cells]
    if width <= len(header.cells) or body[0].raw.startswith('"'):
        return width > len(header.cells)
    if all(re.search(r"\d,\d+$", row.raw) and row.cells[-1].isdigit() for row in body):
        return False  # The extra cell may be the digits after an unquoted decimal comma.
    are_numbers = all(map(str.isdigit, firsts)) and len(set(firsts[:3])) == len(firsts[:3])
    return are_numbers or "number" not in map(cells.kind, firsts)


def decimal_mark(
    found: Iterable[tuple[int, str]], usual: str | None, name: str
) -> tuple[str, bool]:
    """From lines and their cells: the mark, and whether the other is seen to group thousands."""
    marked = ((line, x) for line, x in found if x != "." and ("." in x or "," in x))
    votes: list[str] = []
    grouped, unclear = False, None
    for line, cell in islice(marked, 1000):
        possible = cells.marks(cell)
        if len(possible) == 1:
            votes.append(possible)
            grouped |= cells.number(cell, possible) is None
        elif len(possible) == 2 and (not unclear or ("," in cell and "," not in unclear[1])):
            unclear = (line, cell)
    if votes:
        return mode(votes), grouped
    if unclear and not (usual and usual in unclear[1]):
        raise ValueError(
            f"{name}, line {unclear[0]}: the mark in {unclear[1]!r} could be decimal or could "
            f"group thousands. Name the decimal mark with {option('decimal', 'point or comma')}."
        )
    return usual if unclear and usual else ".", False
