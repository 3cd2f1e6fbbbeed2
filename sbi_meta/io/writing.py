"""Writing simulations, in the format that the file's ending names."""

import gzip
import os
from typing import IO, Any

from sbi_meta.core import checks
from sbi_meta.core.atomic import check_writable, replacing
from sbi_meta.io import headings
from sbi_meta.io.npz import write_npz
from sbi_meta.metamodel.simll import SimLL

ENDINGS = (".npz", ".csv", ".csv.gz", ".rds")


def check_output(path: str | os.PathLike[str]) -> str:
    """The ending of `path`. Call it before a long run, to learn then that `write` would refuse."""
    check_writable(os.path.expanduser(path))
    for ending in ENDINGS:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise ValueError(f"{path} has no known ending. End it with one of {checks.some(ENDINGS)}.")


def write(s: SimLL, path: str | os.PathLike[str]) -> None:
    """Write ``.npz``, ``.csv``, ``.csv.gz`` or ``.rds``. An old file is replaced only when done."""
    if not isinstance(s, SimLL):
        raise TypeError(f"s is a {type(s).__name__}. Give a SimLL, such as simll returns.")
    ending = check_output(path)
    with replacing(os.path.expanduser(path)) as file:
        if ending == ".npz":
            write_npz(s, file)
        elif ending == ".csv":
            _write_csv(s, file)
        else:
            from sbi_meta.io.r_writing import write_rds

            # With no name or time in the gzip header, equal simulations give equal bytes.
            packed: Any = gzip.GzipFile("", "wb", 6, file, mtime=0)
            with packed:
                (write_rds if ending == ".rds" else _write_csv)(s, packed)


def _write_csv(s: SimLL, file: IO[bytes]) -> None:
    if unprintable := [name for name in s.names if not name.isprintable()]:
        raise ValueError(f"The name {unprintable[0]!r} cannot head a CSV column. Save as .npz.")
    weighted = bool((s.weights != 1).any())
    header = [_quoted(label) for label in headings.labels(s)] + ["weight"] * weighted
    header += [f"ll_{piece + 1}" for piece in range(len(s.ll))]
    file.write(",".join(header).encode() + b"\n")
    for m in range(s.ll.shape[1]):
        row = [] if s.params is None else s.params[m].tolist()
        row += [float(s.weights[m])] * weighted + s.ll[:, m].tolist()
        # repr gives the shortest digits that read back exactly. Inf and NaN are R's spellings.
        line = ",".join(map(repr, row)).replace("inf", "Inf").replace("nan", "NaN")
        file.write(line.encode() + b"\n")


def _quoted(label: str) -> str:
    # A spreadsheet may split at semicolons or spaces too, and find a formula after one.
    return '"' + label.replace('"', '""') + '"' if set(label) & set('",;| ') else label
