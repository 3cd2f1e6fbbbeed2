"""The check on a number of particles. The others are in `sbi_meta.core.checks`."""

from typing import Any

from sbi_meta.core.checks import whole_number

MAX_PARTICLES = 10**8
"""The most particles in one filter: about 4 GB for a model with one state."""


def particle_count(value: Any, argument: str = "particles") -> int:
    return whole_number(argument, value, most=MAX_PARTICLES)
