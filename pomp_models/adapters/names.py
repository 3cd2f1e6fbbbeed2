"""Parameter names, which none of the adapted packages checks."""

from collections.abc import Iterable

from pomp_models.errors import with_suggestions


def check_names(given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"Parameters unknown: {with_suggestions(unknown, known)}. The model has: "
            f"{', '.join(known)}."
        )
