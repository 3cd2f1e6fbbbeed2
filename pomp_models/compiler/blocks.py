"""The particles that an untraced function is given, and how its errors are passed on."""

import ctypes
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
    is_coupled: bool = False  # Whether each particle draws from a stream of its own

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


def own_streams(block: Block, rng: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The memory of `rng`'s state, and what to put there before each particle of a coupled block.

    One particle's rejections and branches then shift no other's draws. Otherwise both are empty.
    """
    if not block.is_coupled:
        return np.empty(0, np.uint64), np.empty((0, 0), np.uint64)
    generator = rng.bit_generator
    # SFC64 keeps four words, and then a flag for a half-used one, which is cleared too.
    state = np.ctypeslib.as_array(
        (ctypes.c_uint64 * 5).from_address(generator.ctypes.state_address)
    )
    if not np.array_equal(state[:4], generator.state["state"]["state"]):
        raise RuntimeError("This NumPy lays out SFC64's state in a new way. Install an older one.")
    starts = generator.random_raw((block.rows.shape[1], len(state)))
    starts[:, -1] = 0
    return state, starts
