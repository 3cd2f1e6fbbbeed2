"""Long columns of text repeat a few labels or dates, which need reading only once."""

from collections.abc import Sequence
from itertools import count

import numpy as np


def factorise(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Each text once, in order of appearance, and the place of each of `texts` among those."""
    if len(found := list(dict.fromkeys(texts))) == len(texts):
        return found, np.arange(len(texts))
    places = dict(zip(found, count()))
    return found, np.fromiter(map(places.__getitem__, texts), int, len(texts))
