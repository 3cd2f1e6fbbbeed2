"""Results recorded from R, and the inputs that they came from."""

import functools
import gzip
import json
from pathlib import Path

import numpy as np

import sbi_meta as sbi

REFERENCE = Path(__file__).parent / "reference"
R_CASES = REFERENCE / "r-cases"
VIGNETTE = Path(__file__).parents[1] / "data" / "r_vignette"


def cases(folder):
    return json.loads((folder / "cases.json").read_text())


@functools.cache
def simulations(path):
    """Read without the package's own reader, so that each can check the other."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        header = file.readline().strip().split(",")
        table = np.loadtxt(file, delimiter=",", ndmin=2)
    if header == ["ll"]:
        return sbi.simll(table[:, 0])
    dim = header.index("ll_1")
    return sbi.simll(table[:, dim:].T, table[:, :dim], names=header[:dim])


def assert_matches(ours, theirs, where="result"):
    """Every recorded field, to a relative 1e-6; p-values also to an absolute 1e-12."""
    if isinstance(theirs, dict):
        for name, value in theirs.items():
            assert_matches(ours[name], value, f"{where}.{name}")
        return
    expected = np.array(theirs, dtype=float)
    assert np.shape(ours) == expected.shape, where
    atol = 1e-12 if "pval" in where else 0
    np.testing.assert_allclose(np.array(ours, dtype=float), expected, 1e-6, atol, err_msg=where)
