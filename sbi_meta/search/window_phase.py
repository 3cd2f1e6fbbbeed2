"""Fills the metamodel's window, and hands to the profiles each quantity for which that fails."""

from typing import TYPE_CHECKING

import numpy as np

from sbi_meta.search import effort
from sbi_meta.search.ledger import Request, totals_of
from sbi_meta.search.profile.profiler import request_size
from sbi_meta.search.window import choice
from sbi_meta.search.window.explorer import least_budget

if TYPE_CHECKING:
    from sbi_meta.search.driver import Search

_LEAST_PIECES = 8  # With fewer, the blocks' scatter could not pass the checks.
_DECIDE_AT = 0.55  # The share of a given budget that is left when the methods are chosen.
_LAST_RAISE = 0.45  # And when the window can no longer afford to start afresh.
_FIRST_RAISE = 0.75  # Before that, only a window about the maximum shows the noise that matters.
_WINDOW_NOISE = (
    3.0  # Times a profile's: a fit's maximum moves only with the slope of the Jensen bias.
)
_NOISE_REPLICATES = 6
_LEAST_LOOK = 4  # Simulations beside its pairs: the replicates, and a share of the scouting.


def fill_window(search: "Search", budget: int, is_open: bool) -> None:
    problem, ledger = search.problem, search.ledger
    is_auto = problem.method == "auto"
    is_extension = search.explorer is not None and search.explorer.blocks is not None
    if is_extension and is_auto and (is_open or not search.is_metamodel_alone):
        _choose(search, is_open)
        if search.profiled or (is_open and _is_steady(search)):
            return
    while budget:
        _explore(search, budget, is_open)
        if not (is_open and is_auto) or search.explorer is None or search.profiled:
            return
        if _has_collapsed(search):  # More simulations would only sharpen a wrong answer.
            return
        _choose(search, is_open)
        if search.profiled or _is_steady(search):
            return
        budget = min(len(search.explorer.points), ledger.left)  # As many again.


def _has_collapsed(search: "Search") -> bool:
    assert search.explorer is not None
    may_rise = search.precision.raised(search.explorer.multiple, np.inf) > search.explorer.multiple
    noise = search.explorer.survey.central_noise if search.explorer.survey else 0.0
    return search.precision.is_unbiased and not may_rise and noise > effort.COLLAPSED_NOISE


def _is_steady(search: "Search") -> bool:
    window, level = search.window, search.problem.level
    shares = [window.answer(name).relative_error(level) for name in search.fitted]
    return not window.undetermined.any() and max(shares) <= effort.UNSTEADY


def _explore(search: "Search", budget: int, is_open: bool) -> None:
    explorer, ledger, problem = search.explorer, search.ledger, search.problem
    assert explorer is not None
    least_pieces = max(_LEAST_PIECES, explorer.dim + 1) * (problem.method == "auto")
    may_switch = problem.method == "auto" and not search.is_metamodel_alone
    ledger.runner.expect(budget)
    for left in explorer.spend(budget, ledger, least_pieces):
        search._window = None
        afresh = max(_LAST_RAISE * budget, least_budget(explorer.dim), len(explorer.points) / 2)
        if not search.is_metamodel_alone and left >= afresh:
            _raise_particles(search, is_late=left <= _FIRST_RAISE * budget)
        elif may_switch and left <= _DECIDE_AT * budget and explorer.blocks is not None:
            may_switch = False
            if not is_open or _is_beyond_window(search):
                _choose(search, is_open)
            if search.profiled:
                return
    search._window = None
    if explorer.blocks is None:
        search.explorer = None
        search.profiled = dict.fromkeys(problem.wanted, "the simulator returns few pieces")


def _is_beyond_window(search: "Search") -> bool:
    """Whether a half-filled window at the maximum already fails, and profiles are cheap."""
    assert search.explorer is not None
    is_quiet = search.explorer.central_noise() <= effort.TOLERABLE_NOISE
    return search.explorer.is_near_maximum and is_quiet and all(_objections(search, False).values())


def _raise_particles(search: "Search", *, is_late: bool) -> None:
    """Raise the particles if the window looks noisy, and replicates at its centre agree."""
    explorer = search.explorer
    assert explorer is not None
    multiple, is_settled = explorer.multiple, explorer.phase == "settled"
    if not (is_settled or (is_late and explorer.is_near_maximum)):
        return
    if search.precision.raised(multiple, explorer.central_noise() / _WINDOW_NOISE) == multiple:
        return
    request = Request(np.tile(explorer.window.centre, (_NOISE_REPLICATES, 1)), multiple)
    noise = np.nan_to_num(
        np.var(totals_of(search.ledger.simulate(request, "noise")[1]), ddof=1), nan=np.inf
    )
    # A few replicates can miss the rare collapses that a full window shows.
    noise = max(noise, min(explorer.central_noise(), 2 * _WINDOW_NOISE) * is_settled)
    if (multiple := search.precision.raised(multiple, noise / _WINDOW_NOISE)) > explorer.multiple:
        explorer.start_afresh(multiple)


def _objections(search: "Search", wants_steady: bool) -> dict[str, choice.Objection | None]:
    try:
        window, level = search.window, search.problem.level
        return {
            x: choice.objection(window, x, level, search.precision, wants_steady=wants_steady)
            for x in search.fitted
        }
    except ValueError:  # Too few simulations lie in the window, or too few blocks.
        return dict.fromkeys(search.fitted, choice.NO_INTERVAL)


def _spread(search: "Search", name: str) -> float:
    try:
        return choice.spread(search.window.answer(name), search.problem.level)
    except ValueError:
        return 1.0


def _choose(search: "Search", is_open: bool) -> None:
    """Move to the profiles each quantity for which they would be the better answer."""
    explorer, objections = search.explorer, _objections(search, wants_steady=is_open)
    assert explorer is not None
    if not (failing := {name: x for name, x in objections.items() if x is not None}):
        return
    most = request_size(search.ledger.left, len(failing) + len(search.profiled))
    noise = explorer.finished().central_noise()
    if search.precision.is_adjustable:
        noise = min(noise, effort.WANTED_NOISE)
    profile_error = np.sqrt(noise * explorer.dim / max(most, 1e-9))
    for name, objection in failing.items():
        is_forced = is_open and objection is choice.NO_INTERVAL
        if is_forced or (
            most >= 2 * explorer.dim + _LEAST_LOOK
            and profile_error <= objection.profile_error * _spread(search, name)
        ):
            search.profiled[name] = objection.reason
