"""Names what the data determine, where they cannot separate some parameters."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.core.transforms import Transform

_CONSTANT = 0.02  # A combination's movement along the ridges, over that of the parameters.


def constant_combinations(
    natural: dict[str, np.ndarray], transforms: Sequence[Transform]
) -> list[str]:
    """Products of powers, or else sums, that stay constant over points on flat ridges."""
    names, values = list(natural), np.column_stack(list(natural.values()))
    is_positive = np.array([kind.low == 0 for kind in transforms])
    with np.errstate(divide="ignore", invalid="ignore"):
        logged = np.where(is_positive, np.log(values.clip(1e-300)), values)
    labels = [f"log({x})" if up else x for x, up in zip(names, is_positive, strict=True)]
    for columns, terms in ((logged, labels), (values, names)):
        if rows := _constant_rows(columns - np.median(columns, axis=0)):
            return [_spelt(row, terms) for row in rows]
    return []


def _constant_rows(moves: np.ndarray) -> list[np.ndarray]:
    from scipy.linalg import qr

    scales = np.abs(moves).max(axis=0).clip(1e-300)
    _, lengths, directions = np.linalg.svd(moves / scales, full_matrices=False)
    constant = directions[lengths < _CONSTANT * lengths[0]]
    if not len(constant):
        return []
    # Reduced row echelon form gives each combination as few terms as it can have.
    pivots = np.sort(qr(constant, pivoting=True)[2][: len(constant)])
    rows = np.linalg.solve(constant[:, pivots], constant)
    rows = np.where(np.abs(rows) < 5 * _CONSTANT, 0.0, rows) / scales
    return [row / row[np.flatnonzero(row)[0]] for row in rows if np.count_nonzero(row) > 1]


def _spelt(row: np.ndarray, terms: Sequence[str]) -> str:
    used = [(float(f"{x:.2g}"), term) for x, term in zip(row, terms, strict=True) if x]
    is_product = all(term.startswith("log(") for _, term in used)
    words = ""
    for weight, term in used:
        size = f"{abs(weight):g}"
        if is_product:
            words += f" {'*' if weight > 0 else '/'} {term[4:-1]}" + f"**{size}" * (size != "1")
        else:
            words += f" {'+' if weight > 0 else '-'} " + f"{size} * " * (size != "1") + term
    return words[3:]
