"""Sizes past which input is refused at once, before memory is allocated for it."""

MAX_PARAMETERS = 50
MAX_POINTS = 10**7
MAX_VALUES = 2 * 10**9  # Pieces times points: 16 GB.


def check_size(points: int, parameters: int = 1, pieces: int = 1) -> None:
    for count, most, what in (
        (parameters, MAX_PARAMETERS, "parameters"),
        (points, MAX_POINTS, "simulation points"),
        (points * pieces, MAX_VALUES, "values (pieces times points)"),
    ):
        if count > most:
            raise ValueError(f"{count:,} {what} is over the limit of {most:,}. Use fewer.")
