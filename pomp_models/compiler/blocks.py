"""The particles that an untraced function is given, and how its errors are passed on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.contract import Place
from pomp_models.compiler.freezing import OwnGeneratorError
from pomp_models.compiler.lines import raising_line
from pomp_models.components.draws import Draws
from pomp_models.errors import ModelError


class Block(NamedTuple):
    """Some particles, a column of `rows` each, and what they share."""

    rows: np.ndarray
    params: np.ndarray
    now: np.ndarray

    def copy(self) -> "Block":
        return self._replace(rows=self.rows.copy())

    def read(self, place: Place, lane: Any) -> np.ndarray:
        where = slice(place.start, place.indices.stop)
        is_shared = place.array in ("params", "now")
        return np.array(getattr(self, place.array)[where] if is_shared else self.rows[where, lane])

    def value(self, node: graph.Node, lane: Any) -> Any:
        """The input that a leaf of a graph stands for."""
        return self.read(Place(node.op, node.label), lane)[0]


Way = Callable[[Block, Draws], None]


class ParticleError(Exception):
    """A model function raised an error for the particle in column `lane`."""

    def __init__(self, lane: int, error: Exception) -> None:
        if isinstance(error, OwnGeneratorError):
            message = f"{raising_line(error)} {error}"
        elif isinstance(error, ModelError):
            message = str(error).rstrip(".")
        else:
            message = f"{raising_line(error)} raised {type(error).__name__}: {error}"
        super().__init__(message)
        self.lane = lane


def global_seed(rng: Draws) -> int:
    """A seed for the global generators. Every way begins with this, so that all draw alike."""
    return int(rng.integers(2**63))
