"""What the results of filters and samplers share."""

from dataclasses import fields
from typing import Any

import numpy as np


class ReadOnlyArrays:
    """Extends a frozen dataclass's promise to the arrays in its fields."""

    def __post_init__(self: Any) -> None:
        for value in (getattr(self, field.name) for field in fields(self)):
            for entry in value.values() if isinstance(value, dict) else [value]:
                if isinstance(entry, np.ndarray):
                    entry.flags.writeable = False
