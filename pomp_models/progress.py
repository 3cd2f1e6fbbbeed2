"""A progress bar that by default shows only on long work, in a terminal or notebook."""

from collections.abc import Iterable
from typing import Any


def progress_bar(steps: Iterable[Any], show: bool | None) -> Any:
    from tqdm.auto import tqdm

    return tqdm(steps, disable=None if show is None else not show, delay=0 if show else 2)
