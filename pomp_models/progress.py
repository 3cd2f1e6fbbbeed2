"""A progress bar that by default shows only on long work, in a terminal or notebook."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress_bar(steps: Iterable[T], show: bool | None) -> Iterable[T]:
    from tqdm.auto import tqdm

    return tqdm(steps, disable=None if show is None else not show, delay=0 if show else 2)
