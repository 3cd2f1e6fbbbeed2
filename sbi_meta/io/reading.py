"""Reading simulations."""

from typing import Any

import numpy as np

from sbi_meta.io import headings, sources
from sbi_meta.io.npz import read_npz
from sbi_meta.simll import SimLL, from_owned


def read(source: Any, **options: Any) -> SimLL:
    (source,) = source if isinstance(source, list) else [source]
    with sources.opened(source) as file:
        if sources.kind_of(file) == "zip":
            return read_npz(file, sources.name_of(source))
        header = file.readline().decode().strip().split(",")
        table = np.loadtxt(file, delimiter=",", ndmin=2)
    first = header.index("ll_1" if "ll_1" in header else "ll")
    weights = table[:, first - 1] if "weight" in header else None
    named = dict(map(headings.split_label, header[: first - (weights is not None)]))
    points = table[:, : len(named)] if named else None
    return from_owned(table[:, first:].T, points, weights, list(named), named)
