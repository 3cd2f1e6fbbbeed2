"""Plain data with arrays in it, as two members of an ``.npz`` file. Nothing in them is code.

``state`` is JSON, and ``numbers`` is one vector that holds every array to which that refers.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from sbi_meta.core.atomic import check_writable, replacing
from sbi_meta.core.checks import damaged
from sbi_meta.core.doubts import Doubt
from sbi_meta.storage import npz

T = TypeVar("T")
_KINDS: dict[str, Any] = {"f": float, "i": int, "u": int, "b": bool}


def check_fit_path(path: str | os.PathLike[str]) -> None:
    check_writable(os.path.expanduser(path))
    if not os.fspath(path).lower().endswith(".npz"):
        raise ValueError(f"A fit's file is {path}. End it in .npz; `simll.save` has other formats.")


def write_state(state: Any, members: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Beside those other `members`. A record is written as ``{"$Class": its attributes}``."""
    check_fit_path(path)
    arrays: list[np.ndarray] = [np.empty(0)]
    size = 0

    def encode(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.ndarray):
            arrays.append(value.astype(float).ravel())
            size += value.size
            return {"$array": [size - value.size, value.shape, value.dtype.kind]}
        if isinstance(value, np.generic):
            return value.item()
        return {f"${type(value).__name__}": vars(value)}

    text = np.frombuffer(json.dumps(state, default=encode).encode(), np.uint8)
    with replacing(os.path.expanduser(path)) as file:
        np.savez(file, **members, state=text, numbers=np.concatenate(arrays))


def read_state(
    archive: zipfile.ZipFile,
    name: str,
    restore: Callable[[Any], T],
    record: Callable[[dict[str, Any]], Any] = dict,
) -> T:
    """What `restore` makes of the state, in which each JSON object has gone through `record`."""
    text = npz.read_member(archive, "state", "u", name).tobytes()
    numbers = npz.read_member(archive, "numbers", "f", name)

    def decode(entry: dict[str, Any]) -> Any:
        if list(entry) != ["$array"]:
            return record(entry)
        first, shape, kind = entry["$array"]
        return numbers[first : first + math.prod(shape)].reshape(shape).astype(_KINDS[kind])

    try:
        return restore(json.loads(text, object_hook=decode))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise damaged(name, repr(error)) from None


def doubts_state(found: Iterable[Doubt]) -> list[tuple[str, str]]:
    return [(doubt.kind, str(doubt)) for doubt in found]


def restored_doubts(stored: list[tuple[str, str]]) -> tuple[Doubt, ...]:
    classes = {kind.kind: kind for kind in Doubt.__subclasses__()}
    return tuple(classes.get(kind, Doubt)(text) for kind, text in stored)
