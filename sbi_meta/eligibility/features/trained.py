"""What the trained extractors share: standardised input, a memory of their rows, and a file."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core.atomic import replacing
from sbi_meta.eligibility.features.rows import as_matrix, reuses, row_digests

SLOPE = 0.2
"""Of the learned networks' leaky rectifier, below zero."""

FORMAT, VERSION = "sbi-meta features", 1
_VALUES_AT_ONCE = 2**16


def standardising(rows: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows with each output at mean 0 and variance 1, and the arrays that an extractor keeps.

    Outputs may be in any units: in the market, returns are near 1e-5 and volumes near 300.
    """
    varies = (rows != rows[0]).any(axis=0)
    centre = np.where(varies, rows.mean(axis=0), rows[0])
    scale = np.where(varies, rows.std(axis=0), 1.0)
    kept = {"centre": centre, "scale": scale, "digests": row_digests(rows)}
    return (rows - centre) / scale, kept


def keeping_ties(values: np.ndarray) -> np.ndarray:
    """Round to 24 significant bits.

    The last bits of a matrix product depend on how many rows it has. Unrounded, equal observed
    and simulated rows could get unequal features, which a rank test would count as a difference.
    """
    fraction, exponent = np.frexp(values)
    return np.ldexp(fraction.astype(np.float32).astype(float), exponent)


class TrainedFeatures:
    """An extractor that is wholly described by its `kind` and some arrays of numbers."""

    def __init__(self, kind: str, arrays: Mapping[str, np.ndarray]) -> None:
        self.kind = kind
        self._arrays = {name: np.array(values) for name, values in arrays.items()}
        for values in self._arrays.values():
            values.flags.writeable = False

    def _extract(self, standardised: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __call__(self, rows: Any) -> np.ndarray:
        """The features of each row. They depend on that row alone."""
        rows, centre, scale = as_matrix("rows", rows), self._arrays["centre"], self._arrays["scale"]
        if rows.shape[1] != len(centre):
            raise ValueError(
                f"rows has {rows.shape[1]} outputs, but these features were trained on "
                f"{len(centre)}. Give the same outputs, or train new features."
            )
        parts = np.array_split(rows, min(len(rows), 1 + rows.size // _VALUES_AT_ONCE))
        return np.concatenate([self._extract((part - centre) / scale) for part in parts])

    @property
    def count(self) -> int:
        """The number of features."""
        return self(self._arrays["centre"][None]).shape[1]

    def trained_on(self, rows: Any) -> bool:
        """Whether `rows` include training rows, beyond what discrete outputs repeat by chance."""
        return reuses(self._arrays["digests"], as_matrix("rows", rows))

    @property
    def fingerprint(self) -> str:
        """Differs whenever the features do."""
        digest = hashlib.sha256(self.kind.encode())
        for name in sorted(self._arrays):
            digest.update(self._arrays[name].tobytes())
        return digest.hexdigest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy ``.npz`` archive of plain arrays, for `load_features`."""
        contents: dict[str, Any] = {"format": FORMAT, "version": VERSION, "kind": self.kind}
        contents.update(self._arrays)
        with replacing(path) as file:
            np.savez(file, **contents)

    def __repr__(self) -> str:
        outputs, rows = len(self._arrays["centre"]), len(self._arrays["digests"])
        return f"<{self.kind} features: {self.count} from {outputs} outputs, {rows} training rows>"
