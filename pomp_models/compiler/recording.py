"""What is noted while a model function is followed along one path through its branches."""

import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import NoReturn

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.graph import Node

Checks = dict[tuple[int, str], tuple[Node, Node]]
"""By position and message: whether a rule holds, and the value that the message's VALUE shows."""

VALUE = "{value}"
_MOST_DECISIONS = 40


class Untraceable(BaseException):
    """Says what the function does that cannot be compiled. No ``except Exception`` stops it."""


def refusing(what: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **options: object) -> NoReturn:
        raise Untraceable(what)

    return refuse


class Recording:
    """Follows `choices` at the first branches, and then takes the true side of each."""

    def __init__(self, choices: Sequence[bool]) -> None:
        self.choices = choices
        self.decided: dict[Node, bool] = {}
        self.checks: Checks = {}
        self._copies: list[tuple[weakref.ref[np.ndarray], np.ndarray]] = []

    def decide(self, condition: Node) -> bool:
        if condition not in self.decided:
            depth = len(self.decided)
            if depth == _MOST_DECISIONS:
                raise Untraceable("loops a number of times that is not fixed, or branches often")
            self.decided[condition] = depth >= len(self.choices) or self.choices[depth]
        return self.decided[condition]

    def require(self, valid: Node, message: str, value: Node = graph.ZERO) -> None:
        """The compiled function is to stop with `message` wherever `valid` is false."""
        self.checks[len(self.checks), message] = (valid, value)

    def note_copy(self, copy: np.ndarray, nodes: np.ndarray) -> None:
        """A library was given `copy` in place of the constant `nodes`, and may keep a view."""
        self._copies = [pair for pair in self._copies if pair[0]() is not None]
        self._copies.append((weakref.ref(copy), nodes))

    def before_writing(self, nodes: np.ndarray) -> None:
        """Refuse a write that such a view would miss."""
        if any(copy() is not None and np.may_share_memory(x, nodes) for copy, x in self._copies):
            raise Untraceable("writes into an array of which a library holds a view")


recording: ContextVar[Recording] = ContextVar("recording")
"""That of the trace in progress."""
