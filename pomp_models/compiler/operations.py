"""The operations that compile, under their NumPy names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# Source for each node of the graph. Those from `math` call the C library, and do not vectorise.
SOURCE = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "remainder": "{0} % {1}",
    "floor_divide": "{0} // {1}",
    "negative": "-{0}",
    "absolute": "abs({0})",
    "sqrt": "math.sqrt({0})",
    "power": "elementary.power({0}, {1})",
    "gammaln": "elementary.lgamma({0})",
    "where": "where({0} != 0.0, {1}, {2})",
    "less": "where({0} < {1}, 1.0, 0.0)",
    "less_equal": "where({0} <= {1}, 1.0, 0.0)",
    "equal": "where({0} == {1}, 1.0, 0.0)",
    "not_equal": "where({0} != {1}, 1.0, 0.0)",
    "logical_and": "where(({0} != 0.0) & ({1} != 0.0), 1.0, 0.0)",
    "logical_or": "where(({0} != 0.0) | ({1} != 0.0), 1.0, 0.0)",
    "arctan2": "math.atan2({0}, {1})",
    "hypot": "math.hypot({0}, {1})",
    **{name: f"elementary.{name}({{0}})" for name in ("exp", "expm1", "log", "log1p")},
    **{name: f"np.{name}({{0}})" for name in ("floor", "ceil", "rint", "trunc")},
    **{name: f"math.{name}({{0}})" for name in ("sin", "cos", "tan", "erf", "erfc")},
    **{name: f"math.{name}({{0}})" for name in ("sinh", "cosh", "tanh", "log2", "log10")},
    **{f"arc{name}": f"math.a{name}({{0}})" for name in ("sin", "cos", "tan")},
}

# Functions written in terms of those above.
COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "logical_not": lambda x: x == 0,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == np.inf,
    "isfinite": lambda x: abs(x) < np.inf,
    "maximum": lambda x, y: np.where((x > y) | (x != x), x, y),
    "minimum": lambda x, y: np.where((x < y) | (x != x), x, y),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, x)),
    "logaddexp": lambda x, y: (
        np.maximum(x, y) + np.log1p(np.exp(np.where(x == y, 0.0, -abs(x - y))))
    ),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1 - p)),
    "ndtr": lambda x: 0.5 * special.erfc(-x * math.sqrt(0.5)),
    "xlogy": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log1p(y)),
}

# The functions of the `math` module, which insists on real floats, as NumPy's equivalents.
MATH_EQUIVALENTS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in (*SOURCE, *COMPOSED)
        if hasattr(math, name) and hasattr(np, name) and name != "remainder"
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": np.power,
    "lgamma": special.gammaln,
    "erf": special.erf,
    "erfc": special.erfc,
}
