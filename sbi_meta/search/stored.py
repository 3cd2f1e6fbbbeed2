"""A search in a file: its simulations as any ``.npz`` holds them, and its state as plain data.

A fit adds three members to those of the simulations: ``sbi_meta_fit``, the version; ``state``,
JSON; and ``numbers``, one vector that holds every array of the state. Nothing in it is code, so a
simulator and derived functions must be given again before the search can go on. A panel that was
fitted unit by unit has the key ``panel`` in its state, and all its searches in ``searches``.
"""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any, TypeVar

import numpy as np

from sbi_meta.core.space import Derived, ParameterSpace
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.running.runner import Runner, describe_error
from sbi_meta.running.work import Chunk, run_chunk
from sbi_meta.search.driver import Search
from sbi_meta.search.effort import Precision
from sbi_meta.search.ledger import Batch, Ledger, Round
from sbi_meta.search.migration import (
    RENAMED_RECORDS,
    record_from_version_1,
    search_from_version_1,
    stored_point,
)
from sbi_meta.search.multistart.starts import LocalMaximum
from sbi_meta.search.problem import Problem
from sbi_meta.search.profile.curve import Curve, Cutoff
from sbi_meta.search.profile.noise import Noise
from sbi_meta.search.profile.peak import Peak
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.point import Point
from sbi_meta.search.targets import Target, choose_targets
from sbi_meta.search.window.explorer import Explorer
from sbi_meta.search.window.window import Window
from sbi_meta.storage import npz
from sbi_meta.storage.integrity import check_version
from sbi_meta.storage.simulations import Simulations
from sbi_meta.storage.state import doubts_state, read_state, restored_doubts, write_state

T = TypeVar("T")

VERSION = 2
_RECORDS = {kind.__name__: kind for kind in (Place, Noise, Point, LocalMaximum, Precision, Window)}
_EXPLORER = (
    *("window", "widest", "error_axes", "phase", "climbed", "growth", "n_rounds", "multiple"),
    *("points", "positions", "replicates", "failed", "is_outlier"),
)
_PEAK = (
    "place",
    "starts",
    "maximum",
    "is_unbiased",
    "is_coupled",
    "is_settled",
    "estimate_variance",
)
_LEDGER = ("witness", "best", "elsewhere", "unfinished", "pilot_trajectories")
_SEARCH = (
    "precision",
    "maxima",
    "ascents",
    "columns",
    "profiled",
    "loglik",
    "is_metamodel_alone",
    "has_begun",
    "stopped_by",
    "weighted",
)
_OF_FILTER = ("approximation", "remedy")  # Older files lack these.


def _absent(params: Any, rng: Any) -> Any:
    raise NotImplementedError("Stands in for the simulator of a fit that was read from a file.")


def _picked(thing: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(thing, name) for name in names}


def problem_state(problem: Problem) -> dict[str, Any]:
    return {
        **_picked(problem, ("start", "reach", "box", "wanted", "method", "levels", "data")),
        "space": problem.space.to_json(),
        "targets": list(problem.targets),
        "options": _picked(problem.options, ("case", "batch_size")),
    }


def search_state(search: Search) -> dict[str, Any]:
    ledger, runner = search.ledger, search.ledger.runner
    return {
        **problem_state(search.problem),
        **_picked(search, _SEARCH + _OF_FILTER),
        **_picked(ledger, ("rounds", *_LEDGER)),
        "estimate": search.estimate(),
        "kept_sizes": search.kept_sizes,
        "uncoupled_witness": search.uncoupled_witness(),
        "doubts": doubts_state(ledger.doubts),
        "batches": [(batch.points, batch.phase) for batch in ledger.batches],
        "runner": runner.state(),
        "errors": [(k, describe_error(error)) for k, error in runner.errors.items()],
        "explorer": search.explorer and _picked(search.explorer, _EXPLORER),
        "peaks": [
            _picked(peak, _PEAK) | {"curves": {x: _curve(c) for x, c in peak.curves.items()}}
            for peak in search.peaks
        ],
    }


def _curve(curve: Curve) -> dict[str, Any]:
    plain = _picked(curve, ("maximum", "points", "cutoff", "deficit", "estimate_error"))
    return plain | {"limits": list(curve.limits.items())}


def save(search: Search, weights: np.ndarray, path: str | os.PathLike[str]) -> None:
    write(search_state(search), search.ledger.simll(weights), path)


def write(state: dict[str, Any], s: SimLL, path: str | os.PathLike[str]) -> None:
    assert s.params is not None
    members = npz.as_arrays(Simulations(s.ll, s.params, s.weights, s.space.transforms, s.case))
    write_state(state, {**members, "sbi_meta_fit": VERSION}, path)


def load(file: IO[bytes], name: str, restore: Callable[[dict[str, Any], np.ndarray], T]) -> T:
    """What `restore` makes of the file's state and simulated pieces."""

    def record(entry: dict[str, Any]) -> Any:
        key = next(iter(entry), "")
        value: Any = entry.get(key)
        if version == 1 and len(entry) == 1 and key in RENAMED_RECORDS:
            return record_from_version_1(key, value)
        if version == 1 and "batches" in entry and "runner" in entry:
            return search_from_version_1(entry)
        if len(entry) == 1 and key == "$Point":
            return stored_point(value)
        is_record = len(entry) == 1 and key.startswith("$") and key[1:] in _RECORDS
        return _RECORDS[key[1:]](**value) if is_record else entry

    with npz.open_archive(file, name) as archive:
        if "sbi_meta_fit.npy" not in archive.namelist():
            raise ValueError(
                f"{name} was not written by a fit's save. For simulations, use read; for a "
                "posterior or chains, pomp_models.read_posterior."
            )
        version = npz.read_member(archive, "sbi_meta_fit", "i", name).tolist()
        check_version(name, version, VERSION)
        ll = npz.read_simulations(archive, name).ll
        return read_state(archive, name, lambda state: restore(state, ll), record)


def restored_problem(state: dict[str, Any]) -> Problem:
    space = ParameterSpace.from_json(state["space"])
    coordinates = space.coordinates(state["start"])
    return Problem(
        space,
        state["start"],
        state["reach"],
        state["box"],
        {name: Target(name, space, coordinates) for name in state["targets"]},
        tuple(state["wanted"]),
        state["method"],
        Options(method="robust", **state["options"]),
        state["levels"],
        state.get("data"),
    )


def restored_search(state: dict[str, Any], ll: np.ndarray) -> Search:
    problem = restored_problem(state)
    coordinates, runner = problem.coordinates, Runner.restored(_absent, state["runner"])
    runner.errors = dict(state["errors"])
    ledger = Ledger(coordinates, runner, problem.options.case)
    ledger.rounds = [Round(*row) for row in state["rounds"]]
    vars(ledger).update({name: state[name] for name in _LEDGER})
    ledger.doubts = restored_doubts(state["doubts"])
    rows = np.split(ll.T, np.cumsum([len(points) for points, _ in state["batches"]])[:-1])
    ledger.batches = [
        Batch(x, y, phase) for (x, phase), y in zip(state["batches"], rows, strict=True)
    ]
    search = Search(problem, ledger, **{name: state[name] for name in _SEARCH})
    search.stored_estimate = state["estimate"]
    # Older files lack these.
    search.kept_sizes, search.stored_witness = map(state.get, ("kept_sizes", "uncoupled_witness"))
    vars(search).update({name: state[name] for name in _OF_FILTER if name in state})
    if state["explorer"]:
        search.explorer = Explorer(coordinates, state["explorer"]["window"])
        vars(search.explorer).update({name: state["explorer"][name] for name in _EXPLORER})
        search.explorer.add_blocks(ll.T[search.explorer.positions])
    for stored in state["peaks"]:
        peak = Peak(**{name: stored[name] for name in _PEAK})
        for name, curve in stored["curves"].items():
            typed = {"limits": dict(curve["limits"]), "cutoff": Cutoff(*curve["cutoff"])}
            peak.curves[name] = Curve(problem.targets[name].transform, **curve | typed)
        search.peaks.append(peak)
    return search


def with_functions(
    search: Search, simulator: Callable[..., Any] | None, derived: Derived | None
) -> Search:
    """The search with its simulator and derived functions, each checked against what was stored."""
    if simulator is not None:
        ledger = copy.copy(search.ledger)
        ledger.runner = Runner.restored(simulator, ledger.runner.state(), like=ledger.runner)
        _recognise(ledger)
        search = replace(search, ledger=ledger)
    if derived is not None:
        problem = with_derived(search.problem, derived, search.maximum, search.estimate())
        search = replace(search, problem=problem)
    return search


def with_new_quantities(search: Search, derived: Derived) -> Search:
    """The search, with intervals wanted for these too."""
    old = search.problem
    given = choose_targets(old.space, old.start, derived)
    problem = replace(old, targets=old.targets | given, wanted=(*old.wanted, *derived))
    reason = "the other quantities are" * (problem.method == "auto")
    profiled = search.profiled | ({} if search.fitted else dict.fromkeys(derived, reason))
    return replace(search, problem=problem, profiled=profiled, _window=None)


def with_derived(
    problem: Problem, derived: Derived, maximum: np.ndarray, stored: dict[str, float]
) -> Problem:
    """The problem with those functions, which must give the `stored` values at the `maximum`."""
    given = choose_targets(problem.space, problem.start, derived)
    for name in derived:
        if name not in stored or not np.isclose(given[name](maximum), stored[name], 1e-5):
            raise ValueError(
                f"derived[{name!r}] is not a quantity of this fit. Give the functions that it "
                "had. A new quantity goes to extend under a new name, or for a panel that was "
                "fitted unit by unit, to infer."
            )
    return replace(problem, targets=problem.targets | given)


def _recognise(ledger: Ledger) -> None:
    assert ledger.witness is not None
    number, point, precision, total, coupling = ledger.witness
    simulator = ledger.runner.simulator
    offered = ledger.runner.abilities
    if (precision is None or offered.has_precision) and (coupling is None or offered.has_coupling):
        chunk = Chunk(ledger.runner.entropy, [number], [point], False, precision, coupling)
        (again,) = run_chunk(simulator, chunk).results
        if isinstance(again, BaseException):
            raise again
        if np.isclose(again.sum(), total, rtol=1e-9, atol=0):
            return
    raise ValueError(
        "The simulator does not repeat this fit's stored simulations. Give the same model, data "
        "and particles as before, and draw only from the rng that is passed in."
    )


def check_functions(search: Search) -> None:
    if search.ledger.runner.simulator is _absent:
        raise ValueError("A fit from a file has no simulator. Give it: extend(..., simulator=f).")
    targets = search.problem.targets
    if absent := [name for name in search.problem.wanted if not targets[name].is_computable]:
        raise ValueError(
            f"A fit from a file has no function for {', '.join(absent)}. Give it again: "
            "extend(..., derived={...})."
        )


def without_stored(search: Search) -> Search:
    """Less the derived quantities with no function, whose values a new maximum would outdate."""
    targets = {name: x for name, x in search.problem.targets.items() if x.is_computable}
    return replace(search, problem=replace(search.problem, targets=targets), stored_estimate={})
