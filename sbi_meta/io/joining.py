"""Simulations from several files, put side by side once they are seen to fit."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.core import limits
from sbi_meta.io.options import warn
from sbi_meta.metamodel.simll import SimLL, from_owned


def join(parts: Sequence[SimLL], sources: Sequence[str]) -> SimLL:
    first = parts[0]
    if len(parts) == 1:
        return first
    points = []
    for s, source in zip(parts, sources, strict=True):
        if len(s.ll) != len(first.ll):
            raise ValueError(
                f"{source} has {len(s.ll)} pieces a simulation, but {sources[0]} has "
                f"{len(first.ll)}. Join only simulations of the same observations."
            )
        if (order := _matching_columns(s, first)) is None:
            raise ValueError(
                f"{source} has the parameters {_listed(s)}, but {sources[0]} has {_listed(first)}. "
                "Join only files with the same parameters, on the same scales."
            )
        if s.params is not None:
            points.append(s.params[:, order])
            ours, theirs = first.to_natural(points[-1]).values(), list(s.design.values())
            if not np.allclose(list(ours), [theirs[k] for k in order], rtol=1e-6):
                raise ValueError(
                    f"{source} and {sources[0]} have different transforms of your own. Join only "
                    "files with the same parameters, on the same scales."
                )
    cases = {s.case: source for s, source in zip(parts, sources, strict=True)}
    if "iid" in cases and "stationary" in cases:
        raise ValueError(
            f"{cases['iid']} has the case iid, but {cases['stationary']} has stationary. Join "
            "only simulations of the same model."
        )
    size = sum(s.ll.shape[1] for s in parts)
    limits.check_size(size, len(first.names), len(first.ll))
    _check_no_copies(parts, sources)
    plain = [bool(np.isin(s.weights, (0, 1)).all()) for s in parts]
    if any(plain) and not all(plain):
        warn(
            f"{sources[plain.index(False)]} has weights, but those of {sources[plain.index(True)]} "
            "are all 1. If that is not their relative precision, give both files weights."
        )
    ll = np.concatenate(
        [s.ll for s in parts], axis=1, out=np.empty((len(first.ll), size), order="F")
    )
    weights = np.concatenate([s.weights for s in parts])
    return from_owned(
        ll,
        np.vstack(points) if points else None,
        weights,
        first.names,
        first.space.declared,
        first.case if len(cases) == 1 else None,
    )


def _listed(s: SimLL) -> str:
    return f"({', '.join(s.labels) or 'none'})"


def _matching_columns(s: SimLL, first: SimLL) -> list[int] | None:
    for spell in (str, str.casefold):
        theirs, ours = list(map(spell, s.labels)), list(map(spell, first.labels))
        if sorted(theirs) == sorted(ours) and len(set(ours)) == len(ours):
            return [theirs.index(label) for label in ours]
    return None


def _check_no_copies(parts: Sequence[SimLL], sources: Sequence[str]) -> None:
    """A simulation counted twice makes every interval too narrow."""
    seen: dict[int, str] = {}
    for s, source in zip(parts, sources, strict=True):
        usable = np.flatnonzero(~s.failed & (s.weights > 0))
        points = np.empty((len(s.weights), 0)) if s.params is None else np.sort(s.params)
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
