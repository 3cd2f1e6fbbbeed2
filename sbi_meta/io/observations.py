"""Reading observations."""

from typing import Any

import numpy as np

from sbi_meta.io import sources


def read_observations(source: Any, *, columns: Any = None, **options: Any) -> dict[str, np.ndarray]:
    import pandas as pd

    with sources.opened(source) as file:
        frame = pd.read_csv(file, float_precision="round_trip").select_dtypes("number")
    return {name: frame[name].to_numpy(float) for name in columns or frame}
