"""Whether a checkpoint's simulations came from the simulator that now resumes it.

Fingerprints decide where they can be compared. Otherwise stored simulations are run again.
"""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.core.protocols import Abilities
from sbi_meta.running.checkpoint import Checkpoint
from sbi_meta.running.work import Chunk, run_chunk

_SIMULATOR, _RELEASE = "model, data set or setting", "release"
_THIS_RELEASE = "0.3"  # Raise it whenever an unchanged model gets another fingerprint.
_RERUNS = 3  # For a fingerprint that an earlier release made otherwise
# The limits on z-scores allow for long tails.
_REPLICATES, _USUAL_SCORE, _WILD_SCORE = 12, 2.0, 20.0
_FEW_PIECES = 3  # The median of so few scores can be twice as large by chance.


def signature(simulator: Abilities) -> dict[str, Any]:
    """What a new checkpoint's header says of its simulator."""
    return {_SIMULATOR: simulator.fingerprint, _RELEASE: _THIS_RELEASE}


def release_of(header: Mapping[str, Any]) -> str:
    return header.get(_RELEASE, "0.1")


def reruns_needed(log: Checkpoint, simulator: Abilities) -> int:
    """Compare the fingerprints, and say how many stored simulations must still be repeated."""
    assert log.header is not None
    stored, own, release = log.header.get(_SIMULATOR), simulator.fingerprint, release_of(log.header)
    if not (stored and own):
        return _RERUNS if stored or own else 1
    former, is_certain = (release == "0.2" and simulator.former_fingerprint) or (None, False)
    if stored in (own, former):
        return 0
    # The words after a model's hash are its settings, which every release writes alike.
    if release == _THIS_RELEASE or is_certain or str(stored).split()[1:] != str(own).split()[1:]:
        raise log.refusal(_SIMULATOR)
    return _RERUNS


def repeats(log: Checkpoint, simulator: Abilities, chunk: Chunk, stored: np.ndarray) -> bool:
    """Whether the one simulation of `chunk` gives the `stored` values again.

    If not, the checkpoint is refused, unless an earlier release's random numbers explain it.
    """
    assert log.header is not None
    (again,), uses_our_draws = _run_watched(simulator.simulator, chunk)
    if isinstance(again, BaseException):
        raise again
    is_known, release = simulator.fingerprint is not None, release_of(log.header)
    rtol = 1e-9 if is_known else 1e-12  # New machine code may round differently.
    if again.size == stored.size and np.allclose(again.ravel(), stored, rtol, 0):
        return True
    may_differ = release != _THIS_RELEASE and uses_our_draws and again.size == stored.size
    if not (may_differ and _could_give(simulator.simulator, chunk, stored)):
        unknown = "model or data set, or the simulator draws outside its rng"
        raise log.refusal(_SIMULATOR if is_known else unknown)
    message = (
        f"The checkpoint {log.path} is from version {release}, which drew other random "
        "numbers for some models. Its simulations agree with fresh ones within their noise, "
        "and are used. Make sure that the model and data are the same."
    )
    doubts.warn([UserWarning(message)])
    return False


def _run_watched(simulator: Any, chunk: Chunk) -> tuple[list[Any], bool]:
    """The results, and whether the simulator called `pomp_models`, as any function may."""
    before, called = sys.getprofile(), False

    def watch(frame: Any, *_: Any) -> None:
        nonlocal called
        if str(frame.f_globals.get("__name__")).startswith("pomp_models."):
            called = True
            sys.setprofile(None)

    if before is not None:  # A profiler is running, and must not be displaced.
        return run_chunk(simulator, chunk).results, "pomp_models" in sys.modules
    sys.setprofile(watch)
    try:
        return run_chunk(simulator, chunk).results, called
    finally:
        sys.setprofile(None)


def _could_give(simulator: Any, chunk: Chunk, stored: np.ndarray) -> bool:
    """Whether stored pieces lie within the scatter of fresh ones at their point."""
    many = dataclasses.replace(
        chunk,
        entropy=chunk.entropy + 1,
        indices=list(range(_REPLICATES)),
        points=chunk.points * _REPLICATES,
        go_on=False,
    )
    results = run_chunk(simulator, many).results
    if isinstance(results[-1], BaseException):
        raise results[-1]
    fresh = np.array(results, dtype=float)
    fresh = fresh[np.isfinite(fresh).all(axis=1)]
    if len(fresh) < 2:
        return False
    scores = np.abs(stored - fresh.mean(axis=0)) / (fresh.std(axis=0, ddof=1) + 1e-9)
    usual = _USUAL_SCORE * (1 + _FEW_PIECES / stored.size)
    return bool(np.median(scores) < usual and scores.max() < _WILD_SCORE)
