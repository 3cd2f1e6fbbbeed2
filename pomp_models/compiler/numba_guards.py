"""A step in numba's compilation that keeps Python's meaning where numba's own would differ.

numba's integers wrap around at 2**63, where Python's grow. So an operation that could wrap raises
an error first, and Python then takes over. And ``x[1:] += x[:-1]`` reads entries that it has just
written, where NumPy reads the old ones. So the right-hand side is copied first.
"""

import math
import operator
from typing import Any

import numba
from numba import types
from numba.core import compiler, compiler_machinery, ir, typed_passes

_LARGEST = 2.0**62


@numba.njit
def _check(size: float) -> None:
    if not abs(1.0 * size) < _LARGEST:
        raise OverflowError("an integer is too large")


# numba's float() takes no truth value, hence the products with 1.0.
_SUM = numba.njit(lambda x, y: _check(abs(1.0 * x) + abs(1.0 * y)))
_PRODUCT = numba.njit(lambda x, y: _check(1.0 * x * y))
_POWER = numba.njit(lambda x, y: _check((1.0 * x) ** (1.0 * y) if y >= 0 else math.inf))
_SHIFT = numba.njit(lambda x, y: _check(x * 2.0 ** (1.0 * y)))
_COPY = numba.njit(lambda x: x.copy())
_GUARDS: dict[Any, Any] = {
    **dict.fromkeys([operator.add, operator.iadd, operator.sub, operator.isub], _SUM),
    **dict.fromkeys([operator.mul, operator.imul], _PRODUCT),
    **dict.fromkeys([operator.pow, operator.ipow, pow], _POWER),
    **dict.fromkeys([operator.lshift, operator.ilshift], _SHIFT),
    **dict.fromkeys([int, round, math.floor, math.ceil, math.trunc], _check),
}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _AddGuards(compiler_machinery.FunctionPass):
    _name = "pomp_models_guards"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            statements, block.body = block.body, []
            for statement in statements:
                if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
                    _guard(state, block, statement.value, state.typemap[statement.target.name])
                block.append(statement)
        return True


def _guard(state: Any, block: Any, expression: Any, result: Any) -> None:
    if expression.op == "call":
        real = getattr(state.typemap[expression.func.name], "typing_key", None)
        args = expression.args
    elif expression.op in ("binop", "inplace_binop"):
        real, args = expression.fn, [expression.lhs, expression.rhs]
    else:
        return
    kinds = [state.typemap[arg.name] for arg in args]
    if isinstance(result, types.Integer) and real in _GUARDS:
        _call(state, block, _GUARDS[real], args)
    elif expression.op == "inplace_binop" and all(isinstance(x, types.Array) for x in kinds):
        expression.rhs = _call(state, block, _COPY, args[1:])
        del state.calltypes[expression]
        state.calltypes[expression] = state.typingctx.resolve_function_type(
            real, (kinds[0], state.typemap[expression.rhs.name]), {}
        )


def _call(state: Any, block: Any, function: Any, args: list[Any]) -> Any:
    """Append a call to the `block`, and return the variable that holds its result."""
    place, kind = args[0].loc, state.typingctx.resolve_value_type(function)
    callee, result = (block.scope.make_temp(place) for _ in range(2))
    call = ir.Expr.call(callee, list(args), (), place)
    kinds = tuple(types.unliteral(state.typemap[arg.name]) for arg in args)
    state.calltypes[call] = kind.get_call_type(state.typingctx, kinds, {})
    state.typemap[callee.name] = kind
    state.typemap[result.name] = state.calltypes[call].return_type
    block.append(ir.Assign(ir.Global("guard", function, place), callee, place))
    block.append(ir.Assign(call, result, place))
    return result


class GuardingCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_AddGuards, typed_passes.NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]
