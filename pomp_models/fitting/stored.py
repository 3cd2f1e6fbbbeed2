"""The file of a posterior or of chains, and what recognises their simulator and prior.

It is an ``.npz`` with the members ``sbi_meta_posterior``, the version, and those that
`sbi_meta.storage.state` describes. The state has the ``kind`` of result, its ``fields``, its
``doubts``, and the ``run`` from which it can be extended.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np

from sbi_meta.core.result import Result
from sbi_meta.storage import npz
from sbi_meta.storage.integrity import check_version
from sbi_meta.storage.state import doubts_state, read_state, restored_doubts, write_state

T = TypeVar("T")
VERSION = 1
_MARK = "sbi_meta_posterior"


class Run:
    """What a result is extended from. Its stored form leaves out the simulator and the prior."""

    def state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    def __reduce__(self) -> Any:
        # So a result can be pickled even if its prior is a lambda.
        return self.restored, (self.state(),)


def save(result: Result, run: Run, path: str | os.PathLike[str]) -> None:
    names = [x.name for x in dataclasses.fields(result) if x.name not in ("doubts", "_run")]
    state = {
        "kind": type(result).__name__,
        "fields": {name: getattr(result, name) for name in names},
        "doubts": doubts_state(result.doubts),
        "run": run.state(),
    }
    write_state(state, {_MARK: VERSION}, path)


def load(path: str | os.PathLike[str], kinds: Mapping[Any, type[Run]]) -> Any:
    """`kinds` has, for each class of result, the class of its run."""

    def restored(state: dict[str, Any]) -> Any:
        kind = {x.__name__: x for x in kinds}[state["kind"]]
        run, doubts = kinds[kind].restored(state["run"]), restored_doubts(state["doubts"])
        return kind(**state["fields"], _run=run, doubts=doubts)

    name = os.fspath(path)
    with open(os.path.expanduser(path), "rb") as file, npz.open_archive(file, name) as archive:
        if f"{_MARK}.npy" not in archive.namelist():
            raise ValueError(
                f"{name} holds neither a posterior nor chains. For a fit, use sbi_meta.read_fit."
            )
        check_version(name, npz.read_member(archive, _MARK, "i", name).tolist(), VERSION)
        return read_state(archive, name, restored)


def witness(simulator: Any, params: Mapping[str, float]) -> float:
    """The sum of one seeded simulation's finite pieces. Another model or data set changes it."""
    pieces = np.ravel(simulator(dict(params), np.random.default_rng(0)))
    return float(pieces[np.isfinite(pieces)].sum())


def check_same(what: str, found: Any, stored: Any) -> None:
    if not np.allclose(found, stored, rtol=1e-9, atol=1e-9):
        raise ValueError(
            f"The {what} is not the one that these draws came from. Give the same model, data, "
            "particles and prior as before, and draw only from the rng that is passed in."
        )


def required(what: str, given: T | None) -> T:
    if given is None:
        raise ValueError(
            f"A result from a file has no {what}. Give it again: extend(..., {what}=...)."
        )
    return given
