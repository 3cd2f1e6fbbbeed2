"""R's spellings of arguments, so that a ported script changes little but its syntax."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from sbi_meta.core.checks import suggestion

R_NAMES = {
    "autoAdjust": "auto_adjust",
    "K1_est_method": "k1_method",
    "MCcorrection": "mc_correction",
    "null.value": "null_value",
    "log.p": "log_p",
}

P = ParamSpec("P")
T = TypeVar("T")


def accepts_r_names(function: Callable[P, T]) -> Callable[P, T]:
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapper(*args: Any, **given: Any) -> T:
        options = {}
        for spelling, value in given.items():
            name = R_NAMES.get(spelling, spelling)
            if name not in known:
                raise TypeError(
                    f"{function.__name__} has no option {spelling!r}{suggestion(name, known)}. "
                    f"It takes: {', '.join(known)}."
                )
            if name in options:
                raise TypeError(f"{name} is given in both R's spelling and Python's. Keep one.")
            options[name] = value
        return function(*args, **options)

    return wrapper
