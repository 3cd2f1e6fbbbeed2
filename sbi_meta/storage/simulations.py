"""What every format of simulations holds."""

import json
from typing import Any, NamedTuple

import numpy as np

from sbi_meta.core.transforms import Transform, as_transform
from sbi_meta.storage.integrity import reporting_damage

VERSION = 2  # Version 1 had no case, and only the transforms log and logit.


class Simulations(NamedTuple):
    ll: np.ndarray  # (n, M)
    params: np.ndarray  # (M, d)
    weights: np.ndarray  # (M,)
    transforms: dict[str, Transform]  # By name, in the order of the columns.
    case: str | None

    def details(self) -> str:
        """JSON of what the names of the transforms do not say."""
        own = {x: kind.to_json() for x, kind in self.transforms.items() if kind.name == "custom"}
        return json.dumps({"case": self.case, "custom": own})


def read_details(text: str, source: str) -> tuple[str | None, dict[str, Transform]]:
    """The case, and the transforms that were the user's own."""
    with reporting_damage(source):
        details: dict[str, Any] = json.loads(text)
        return details["case"], {x: as_transform(x, t) for x, t in details["custom"].items()}
