"""Exact simulation of a Markov jump process, event by event (Gillespie, 1977).

With rates a_k(x) that sum to a, the wait for the next event is exponential with mean 1 / a, and it
is event k with probability a_k / a. A wait that passes the end of the step is dropped, which the
exponential's lack of memory allows.
"""

import inspect
import keyword
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pomp_models.errors import ModelError

MOST_EVENTS = 10**7
"""For one particle in one step. More means a process that explodes, or one for Euler steps."""

Event = tuple[Callable[..., float], Mapping[str, float]]


def gillespie(events: Sequence[Event] | Mapping[str, Event]) -> Callable[..., dict[str, float]]:
    """Make an `rprocess` from a table of events. It compiles, to one particle at a time.

    With constant rates use ``stepping="once"``. ``t`` and covariates keep their values from the
    start of a step, so with rates that vary in time, give a `dt` over which they hardly do.

    Parameters
    ----------
    events
        Pairs ``(rate, changes)``, perhaps by name. `rate` takes states, parameters, covariates and
        ``t`` by name. `changes` says how much the event adds to each state. Every state must
        appear in some event, if only with 0.

    Returns
    -------
    callable

    Examples
    --------
    >>> import pomp_models as pm
    >>> rprocess = pm.gillespie(
    ...     {
    ...         "infection": (lambda S, I, beta: beta * S * I / 100, {"S": -1, "I": +1}),
    ...         "recovery": (lambda I, gamma: gamma * I, {"I": -1, "cases": +1}),
    ...     }
    ... )
    >>> import numpy as np
    >>> rprocess(S=0, I=3, cases=0, beta=2, gamma=1, dt=100, rng=np.random.default_rng(1))
    {'S': 0, 'I': 0.0, 'cases': 3.0}
    """
    table = dict(events) if isinstance(events, Mapping) else dict(enumerate(events, 1))
    if not table:
        raise ModelError("events is empty. Give pairs (rate, changes).")
    return _written_out(table, ())


def in_model(rprocess: Any, offered: Collection[str]) -> Any:
    """`rprocess`, whose rates get what a model offers even for an argument with a default."""
    table = getattr(rprocess, "gillespie_events", None)
    # A decorator copies the attribute to its wrapper, which must not be dropped.
    is_own = table is not None and not hasattr(rprocess, "__wrapped__")
    return _written_out(table, offered) if is_own else rprocess


def _written_out(table: Any, offered: Collection[str]) -> Callable[..., dict[str, float]]:
    arguments = [_checked(name, event, offered) for name, event in table.items()]
    states = list(dict.fromkeys(x for _, changes in table.values() for x in changes))
    inputs = dict.fromkeys([*states, *(x for names in arguments for x in names), "dt", "rng"])
    # A model function takes its inputs by name, so the loop is written out for these names.
    lines = [f"def rprocess({', '.join(inputs)}):", "  _left = dt", "  for _ in range(_MOST):"]
    for k, (name, names) in enumerate(zip(table, arguments, strict=True)):
        complaint = f"The rate of event {name} must be finite, and 0 or more"
        lines += [
            f"    _rate = _rate{k}({', '.join(f'{x}={x}' for x in names)})",
            f"    if not 0 <= _rate < _INFINITY: raise ValueError({complaint!r})",
            f"    _total = _upto{k} = {f'_upto{k - 1}' if k else '0.0'} + _rate",
        ]
    lines += [
        "    _wait = rng.standard_exponential()",
        f"    if _wait >= _left * _total: return {{{', '.join(f'{x!r}: {x}' for x in states)}}}",
        "    _left, _pick = _left - _wait / _total, (1 - rng.random()) * _total",
    ]
    for k, (_, changes) in enumerate(table.values()):
        updates = "; ".join(f"{x} = {x} + {float(change)!r}" for x, change in changes.items())
        lines += [f"    {'elif' if k else 'if'} _pick <= _upto{k}: {updates or 'pass'}"]
    lines += [f"  raise ValueError('Over {MOST_EVENTS:,} events in one step. Take shorter steps')"]
    scope: dict[str, Any] = {f"_rate{k}": rate for k, (rate, _) in enumerate(table.values())}
    scope |= {"__name__": "gillespie", "_MOST": MOST_EVENTS, "_INFINITY": math.inf}
    exec(compile("\n".join(lines), "<gillespie>", "exec"), scope)
    scope["rprocess"].gillespie_events = table
    return scope.pop("rprocess")


def _checked(name: Any, event: Any, offered: Collection[str]) -> list[str]:
    """The names that the event's rate takes."""
    is_pair = isinstance(event, Sequence) and len(event) == 2
    if not (is_pair and callable(event[0]) and isinstance(event[1], Mapping)):
        raise ModelError(f"Event {name} is {event!r}. Give (rate function, {{state: change}}).")
    parameters = inspect.signature(event[0]).parameters.values()
    names = [p.name for p in parameters if p.default is p.empty or p.name in offered]
    for x in [*names, *event[1]]:
        is_name = isinstance(x, str) and x.isidentifier() and not keyword.iskeyword(x)
        if not is_name or x.startswith("_") or x in ("rng", "dt"):
            raise ModelError(f"Event {name} names {x!r}. Use the model's own names, and t.")
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in event[1].values()):
        raise ModelError(f"Event {name} has the changes {event[1]}. Give finite numbers.")
    return names
