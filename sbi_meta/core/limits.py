"""Sizes past which input is refused at once, before memory is allocated; and the cores to use."""

MAX_PARAMETERS = 50
MAX_POINTS = 10**7
MAX_VALUES = 2 * 10**9  # Pieces times points: 16 GB.
MAX_KEPT_BYTES = 150 * 10**6  # Of pieces, past which infer keeps only its window's simulations.
MAX_FILE_BYTES = 50 * 10**9  # MAX_VALUES numbers as text.
MAX_DECOMPRESSED_BYTES = 8 * 10**9
MAX_EXPANSION = 200  # Decompressed over compressed size. Real simulations stay under 10.
EXPANSION_FREE_BYTES = 250 * 10**6  # MAX_EXPANSION applies only past this size.
MAX_LINE_CHARACTERS = 250 * 10**6


def cores() -> int:
    """How many this process may use, under its affinity and a container's quota."""
    import loky  # Slow to import

    return int(loky.cpu_count())


def check_size(points: int, parameters: int = 1, pieces: int = 1) -> None:
    for count, most, what in (
        (parameters, MAX_PARAMETERS, "parameters"),
        (points, MAX_POINTS, "simulation points"),
        (points * pieces, MAX_VALUES, "values (pieces times points)"),
    ):
        if count > most:
            raise ValueError(f"{count:,} {what} is over the limit of {most:,}. Use fewer.")


def check_bytes(source: str, count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise ValueError(f"{source} is over the limit of {most:,} bytes on {what}. {remedy}.")
