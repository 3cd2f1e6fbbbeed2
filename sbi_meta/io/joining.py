"""Simulations from several files, put side by side once they are seen to fit."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.core import limits
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.times.table.options import warn

_SAME = "Join only files with the same parameters, on the same scales."


def join(parts: Sequence[SimLL], sources: Sequence[str]) -> SimLL:
    first = parts[0]
    if len(parts) == 1:
        return first
    each = [_points_like(first, sources[0], *pair) for pair in zip(parts, sources, strict=True)]
    points = np.vstack(each)
    cases = {s.case: source for s, source in zip(parts, sources, strict=True)}
    if "iid" in cases and "stationary" in cases:
        raise ValueError(
            f"{cases['iid']} has the case iid, but {cases['stationary']} has stationary. Join "
            "only simulations of the same model."
        )
    limits.check_size(len(points), len(first.names), len(first.ll))
    _check_no_copies(parts, sources, each)
    plain = [bool(np.isin(s.weights, (0, 1)).all()) for s in parts]
    if any(plain) and not all(plain):
        warn(
            f"{sources[plain.index(False)]} has weights, but those of {sources[plain.index(True)]} "
            "are all 1. If that is not their relative precision, give both files weights."
        )
    ll = np.empty((len(first.ll), len(points)), order="F")
    np.concatenate([s.ll for s in parts], axis=1, out=ll)
    weights, case = (
        np.concatenate([s.weights for s in parts]),
        None if len(cases) > 1 else first.case,
    )
    params = points if first.names else None
    return from_owned(ll, params, weights, first.names, first.space.declared, case)


def _points_like(first: SimLL, its_source: str, s: SimLL, source: str) -> np.ndarray:
    """The points of `s`, with their columns in the order of `first`."""
    if len(s.ll) != len(first.ll):
        raise ValueError(
            f"{source} has {len(s.ll)} pieces a simulation, but {its_source} has "
            f"{len(first.ll)}. Join only simulations of the same observations."
        )
    for spell in (str, str.casefold):
        theirs, ours = list(map(spell, s.labels)), list(map(spell, first.labels))
        if sorted(theirs) == sorted(ours) and len(set(ours)) == len(ours):
            order = list(map(theirs.index, ours))
            break
    else:
        has, other = (", ".join(x.labels) or "none" for x in (s, first))
        raise ValueError(
            f"{source} has the parameters ({has}), but {its_source} has ({other}). {_SAME}"
        )
    if s.params is None:
        return np.empty((len(s.weights), 0))
    natural = np.array(list(s.design.values()))[order]
    if not np.allclose(list(first.to_natural(s.params[:, order]).values()), natural, rtol=1e-6):
        raise ValueError(
            f"{source} and {its_source} have different transforms of your own. {_SAME}"
        )
    return s.params[:, order]


def _check_no_copies(parts: Sequence[SimLL], sources: Sequence[str], at: list[np.ndarray]) -> None:
    """A simulation counted twice makes every interval too narrow."""
    seen: dict[int, str] = {}
    for s, source, points in zip(parts, sources, at, strict=True):
        usable = np.flatnonzero(~s.failed & (s.weights > 0))
        keys = [hash(s.ll[:, m].tobytes() + points[m].tobytes()) for m in usable]
        # Rounded totals can meet by chance, but not a whole file's worth.
        if keys and all(key in seen for key in keys) and len(keys) * len(s.ll) > 2:
            raise ValueError(
                f"Every simulation in {source} is also in {seen[keys[0]]}. Give each file once, "
                "and give each job its own seed."
            )
        if len(s.ll) > 2 and (copies := [key for key in keys if key in seen]):
            warn(
                f"{len(copies)} simulation(s) in {source} are also in {seen[copies[0]]}. Counting "
                "them twice makes intervals too narrow: remove them, or use different seeds."
            )
        seen |= dict.fromkeys(keys, source)
