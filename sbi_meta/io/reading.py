"""From any source to a table, and from tables to simulations."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sbi_meta.io import sources
from sbi_meta.io.frames import from_frame, read_frame
from sbi_meta.io.joining import join
from sbi_meta.io.simulations import from_table, parameter_file
from sbi_meta.io.sources import Source
from sbi_meta.io.text.table import read_table
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.storage import npz
from sbi_meta.times.table.options import Options
from sbi_meta.times.table.table import Table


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
    missing: float | str | Sequence[float | str] | None = None,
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
    missing
        What marks a missing value in a table, such as -999 or ``"ND"``. A number that looks like
        such a code is otherwise read as it stands, with a warning that ``"none"`` turns off.

    Returns
    -------
    SimLL

    Examples
    --------
    >>> import io
    >>> read(io.StringIO("rate,ll_1,ll_2\\n0.5,-1.2,-0.7\\n0.6,-1.1,-0.9\\n"))
    <SimLL: 2 simulations of 2 pieces, over rate>
    """
    options = Options(**{k: x for k, x in locals().items() if k not in ("source", "params")})
    files = _several("source", source)
    seconds = [None] if params is None else _several("params", params)
    if len(seconds) not in (1, len(files)):
        raise ValueError(
            f"params names {len(seconds)} files for {len(files)} source(s). "
            "Give one for all, or one for each."
        )
    parts = [_read_one(file, seconds[k % len(seconds)], options) for k, file in enumerate(files)]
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
    # Windows's shells leave a pattern to the program.
    matches = (_is_absent(x) and sorted(glob.glob(os.path.expanduser(x))) for x in found)
    return [file for x, files in zip(found, matches, strict=True) for file in files or [x]]


def _is_absent(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    return is_path and not os.path.exists(os.path.expanduser(source))


def _read_one(source: Source, params: Source | None, options: Options) -> SimLL:
    found, points, name = _load(source, options), None, sources.name_of(source)
    if isinstance(found, SimLL):
        if params is not None:
            raise ValueError(f"{name} is not a plain matrix. Leave out --params (params=).")
        return found
    if params is not None:
        may_be_object = isinstance(params, str) and not isinstance(found, Table)
        if may_be_object and (params in found.objects or _is_absent(params)):
            table = found.table(params, "params")
            if len(found.objects) > 1:
                del found.objects[params]
        else:
            table = any_table(params, replace(options, object=None, sheet=None))
        # With two files, `param_columns` refers to the second.
        points, options = parameter_file(table, options), replace(options, param_columns=None)
    if isinstance(found, Table):
        return from_table(found, options, points)
    return found.simulations(options, points)


def any_table(source: Any, options: Options) -> Table:
    if hasattr(source, "iloc"):
        return from_frame(source.to_frame() if source.ndim == 1 else source, "the data frame")
    if isinstance(found := _load(source, options), SimLL):
        raise ValueError(f"{sources.name_of(source)} holds simulations. Give it to `read`.")
    return found if isinstance(found, Table) else found.table(options.object)


def _load(source: Source, options: Options) -> Any:
    """A `Table`, the `SimLL` in an ``.npz``, or an `RFile` to choose from."""
    name = sources.name_of(source)
    with sources.opened(source) as file:
        if (kind := sources.kind_of(file)) == "text":
            return read_table(file, name, options)
        if kind in ("rds", "rdata"):
            from sbi_meta.io.r_files import RFile

            return RFile(file, name, is_workspace=kind == "rdata")
        if kind == "checkpoint":
            raise ValueError(
                f"{name} is a checkpoint. Repeat the call that wrote it, which resumes, and save "
                "the result."
            )
        if kind == "zip" and npz.is_ours(archive := npz.open_archive(file, name)):
            ll, at, weights, kinds, case = npz.read_simulations(archive, name)
            return from_owned(ll, at if kinds else None, weights, list(kinds), kinds, case)
        if kind == "zip" and "xl/workbook.xml" not in archive.namelist():
            raise ValueError(
                f"{name} is a zip archive, but not a workbook. Unpack it; "
                "give arrays of your own to `simll`."
            )
        return read_frame(file, name, kind, options)
