"""Reading simulations, in whichever form they were left."""

import glob
import os
from collections.abc import Sequence
from typing import IO, Any

from sbi_meta.core import checks
from sbi_meta.io import layouts, sources
from sbi_meta.io.frames import read_frame
from sbi_meta.io.joining import join
from sbi_meta.io.points import Layout, Points, parameter_file
from sbi_meta.io.sources import Source
from sbi_meta.io.table import Table
from sbi_meta.io.text import TextOptions
from sbi_meta.io.text_table import read_table
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.storage import npz


def read(
    source: Source | Sequence[Source],
    *,
    object: str | None = None,
    sheet: str | None = None,
    params: Source | Sequence[Source] | None = None,
    simulations_in: str | None = None,
    param_columns: str | Sequence[str | int] | None = None,
    piece_column: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
) -> SimLL:
    """Read simulations from ``.npz``, R's files or a table, perhaps compressed.

    The format is detected from the content. Where a file leaves something open, the error names
    the option that settles it.

    Parameters
    ----------
    source
        A path, an open file, ``"-"`` for standard input, or a list of these to be joined.
        A pattern such as ``job-*.csv`` stands for the files that match, in order of name.
    object, sheet
        The object or sheet to read from an R file or a workbook that holds several.
    params
        The parameters of a plain matrix: a second file, or the name of an object in the same R
        file. With several sources, give one for all or one for each.
    simulations_in : {"columns", "rows"}
        Where a plain matrix has its simulations. Needed if it is square or has no `params`.
    param_columns
        The columns that hold parameters. By default, all that have no other use.
    piece_column
        The column that numbers the pieces in a table with one row a piece.
    delimiter, decimal, encoding, header
        What separates cells, the decimal mark, the text encoding, and whether there is a header.
    skip_lines
        Lines to ignore at the top of each text file.

    Returns
    -------
    SimLL

    Examples
    --------
    >>> import io
    >>> read(io.StringIO("rate,ll_1,ll_2\\n0.5,-1.2,-0.7\\n0.6,-1.1,-0.9\\n"))
    <SimLL: 2 simulations of 2 pieces, over rate>
    """
    options = TextOptions(delimiter, decimal, encoding, header, skip_lines)
    if simulations_in is not None:
        simulations_in = checks.choice("simulations_in", simulations_in, ["columns", "rows"])
    columns = [param_columns] if isinstance(param_columns, str) else param_columns
    layout = Layout(simulations_in, columns, piece_column)
    files = _several("source", source)
    seconds = [None] if params is None else _several("params", params)
    if len(seconds) not in (1, len(files)):
        raise ValueError(
            f"params names {len(seconds)} files for {len(files)} source(s). "
            "Give one for all, or one for each."
        )
    parts = [
        _read_one(file, object or sheet, seconds[k % len(seconds)], layout, options)
        for k, file in enumerate(files)
    ]
    return join(parts, list(map(sources.name_of, files)))


def _several(argument: str, value: Any) -> list[Any]:
    is_list = not sources.is_source(value) and hasattr(value, "__iter__")
    found = list(value) if is_list else [value]
    if not found:
        raise ValueError(f"{argument} is empty. Give at least one file.")
    if not all(map(sources.is_source, found)):
        raise TypeError(
            f"{argument} is {value!r:.60}. Give a path, an open file or '-', or a list of them; "
            "pass arrays to simll."
        )
    return [match for each in found for match in _matching(each)]


def _matching(source: Source) -> Sequence[Source]:
    """Windows's shells leave a pattern to the program."""
    if not isinstance(source, str | os.PathLike) or os.path.exists(os.path.expanduser(source)):
        return [source]
    return sorted(glob.glob(os.path.expanduser(source))) or [source]


def _read_one(
    source: Source, wanted: str | None, params: Source | None, layout: Layout, options: TextOptions
) -> SimLL:
    name = sources.name_of(source)
    with sources.opened(source) as file:
        kind = sources.kind_of(file, name)
        if kind == "xlsx" and (archive := npz.open_archive(file, name)) and npz.is_ours(archive):
            if params is not None:
                raise ValueError(f"{name} is not a plain matrix. Leave out --params (params=).")
            ll, at, weights, kinds, case = npz.read_simulations(archive, name)
            return from_owned(ll, at if kinds else None, weights, list(kinds), kinds, case)
        if kind != "r":
            points = None if params is None else _points(params, layout, options)
            table = _table(file, name, kind, wanted, options)
            return layouts.simulations(table, _rest(layout, points), points)
        from sbi_meta.io.r_files import RFile

        saved = RFile(file, name)
    if params is None:
        points = None
    elif (
        isinstance(params, str)
        and params != "-"
        and (params in saved.objects or not os.path.exists(os.path.expanduser(params)))
    ):
        points = parameter_file(saved.table(params, "params"), layout)
        if len(saved.objects) > 1:
            del saved.objects[params]
    else:
        points = _points(params, layout, options)
    return saved.simulations(wanted, _rest(layout, points), points)


def _rest(layout: Layout, points: Points | None) -> Layout:
    """`param_columns` speaks of the second file, where there is one."""
    return layout if points is None else Layout(layout.simulations_in, None, layout.piece_column)


def _points(source: Source, layout: Layout, options: TextOptions) -> Points:
    return parameter_file(any_table(source, None, options), layout)


def any_table(source: Source, wanted: str | None, options: TextOptions) -> Table:
    """`wanted` names an object in an R file, or a sheet."""
    name = sources.name_of(source)
    with sources.opened(source) as file:
        return _table(file, name, sources.kind_of(file, name), wanted, options)


def _table(
    file: IO[bytes], name: str, kind: str, wanted: str | None, options: TextOptions
) -> Table:
    if kind == "text":
        return read_table(file, name, options)
    if kind == "r":
        from sbi_meta.io.r_files import RFile

        return RFile(file, name).table(wanted)
    return read_frame(file, name, kind, wanted, options)
