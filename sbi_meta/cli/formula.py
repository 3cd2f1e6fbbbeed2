"""A derived quantity on the command line: arithmetic on the parameters, and nothing else."""

import ast
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

from sbi_meta.core import checks

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
}


class Formula:
    """Such as ``beta / (gamma + 0.02)``. R's ``^`` is a power too."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self._text, self._names = text, names
        try:
            self._function = self._compiled(
                ast.parse(text.strip().replace("^", "**"), mode="eval").body
            )
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refusal() from None

    def __call__(self, params: Mapping[str, float]) -> float:
        return self._function(params)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self._text, self._names)

    def _refusal(self) -> ValueError:
        return ValueError(
            f"--derived has the formula {self._text!r}. Use parameters, numbers, + - * / ^, and "
            f"{', '.join(_FUNCTIONS)}."
        )

    def _compiled(self, node: ast.expr) -> Callable[[Mapping[str, float]], float]:
        match node:
            case ast.Constant(value=int() | float() as number):
                return lambda _: float(number)
            case ast.Name() | ast.Subscript():  # A panel's parameters are spelt rho[a].
                checks.known_names("--derived", [ast.unparse(node)], self._names)
                return operator.itemgetter(ast.unparse(node))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                function, arguments = _FUNCTIONS[name], [argument]
            case _:
                raise self._refusal()
        parts = [self._compiled(x) for x in arguments]
        return lambda params: function(*(part(params) for part in parts))
