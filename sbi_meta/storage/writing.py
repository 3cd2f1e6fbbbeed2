"""Writing simulations, in the format that the file's ending names."""

import gzip
import os
from typing import IO, Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.atomic import check_writable, replacing
from sbi_meta.storage import npz
from sbi_meta.storage.simulations import Simulations
from sbi_meta.times.table import headings

ENDINGS = (".npz", ".csv", ".csv.gz", ".rds")


def check_output(path: str | os.PathLike[str]) -> str:
    """The ending of `path`. Call it before a long run, to learn then that `write` would refuse."""
    check_writable(os.path.expanduser(path))
    for ending in ENDINGS:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise ValueError(f"{path} has no known ending. End it with one of {checks.some(ENDINGS)}.")


def write(s: Simulations, path: str | os.PathLike[str]) -> None:
    """Write ``.npz``, ``.csv``, ``.csv.gz`` or ``.rds``. An old file is replaced only when done."""
    ending = check_output(path)
    with replacing(os.path.expanduser(path)) as file:
        if ending == ".npz":
            np.savez(file, **npz.as_arrays(s))  # type: ignore[arg-type]
        elif ending == ".csv":
            _write_csv(s, file)
        else:
            from sbi_meta.storage.r_writing import write_rds

            # With no name or time in the gzip header, equal simulations give equal bytes.
            packed: Any = gzip.GzipFile("", "wb", 6, file, mtime=0)
            with packed:
                (write_rds if ending == ".rds" else _write_csv)(s, packed)


def _write_csv(s: Simulations, file: IO[bytes]) -> None:
    for name, transform in s.transforms.items():
        if not name.isprintable():
            raise ValueError(f"The name {name!r} cannot head a CSV column. Save as .npz.")
        if transform.name == "custom":
            raise ValueError(f"A CSV cannot hold {name}'s own transform. Save as .npz or .rds.")
    weighted = bool((s.weights != 1).any())
    iid = s.case == "iid"  # The other case is the default, and the table stays all numbers.
    header = [_quoted(label) for label in headings.labels(s.transforms)] + ["weight"] * weighted
    header += [f"ll_{piece + 1}" for piece in range(len(s.ll))] + ["case"] * iid
    file.write(",".join(header).encode() + b"\n")
    for m in range(s.ll.shape[1]):
        row = s.params[m].tolist() + [float(s.weights[m])] * weighted + s.ll[:, m].tolist()
        # repr gives the shortest digits that read back exactly. Inf and NaN are R's spellings.
        line = ",".join(map(repr, row)).replace("inf", "Inf").replace("nan", "NaN")
        file.write(line.encode() + b",iid" * iid + b"\n")


def _quoted(label: str) -> str:
    # A spreadsheet may split at semicolons or spaces too, and find a formula after one.
    return '"' + label.replace('"', '""') + '"' if set(label) & set('",;| ') else label
