"""Recognises a path on which a model function raises an error on purpose, as ``assert`` does."""

import dis
import types

from pomp_models.compiler.lines import is_users_file, line_of

_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_LEAVING = ("RETURN_", "YIELD_")
_ALWAYS_JUMPING = ("JUMP_FORWARD", "JUMP_BACKWARD")


def intended(error: BaseException) -> str | None:
    """The message for an `error` met in the user's code where nothing but a ``raise`` can follow.

    So it does not matter if the text of the user's own error cannot be traced.
    """
    frames, place = [], error.__traceback__
    while place is not None:
        frames.append(place)
        place = place.tb_next
    for place in reversed(frames):
        code = place.tb_frame.f_code
        if is_users_file(code.co_filename) and (step := _certain_raise(code, place.tb_lasti)):
            line = line_of(code.co_filename, step.positions.lineno if step.positions else None)
            if step.offset != place.tb_lasti:
                return f"{line} raised an error"
            return f"{line} raised {type(error).__name__}: {error}".rstrip(":. ")
    return None


def _certain_raise(code: types.CodeType, offset: int) -> dis.Instruction | None:
    """The first ``raise`` from `offset` on, unless the function may return instead."""
    steps = list(dis.get_instructions(code))
    index = {step.offset: k for k, step in enumerate(steps)}
    waiting, seen = [index[max(x for x in index if x <= offset)]], set[int]()
    while waiting:
        if (k := waiting.pop()) in seen:
            continue
        seen.add(k)
        step = steps[k]
        if step.opname.startswith(_LEAVING) or step.opname == "RERAISE":
            return None
        if step.opcode in _JUMPS:
            waiting.append(index[step.argval])
        if step.opname != "RAISE_VARARGS" and not step.opname.startswith(_ALWAYS_JUMPING):
            waiting.append(k + 1)
    return next((steps[k] for k in sorted(seen) if steps[k].opname == "RAISE_VARARGS"), None)
