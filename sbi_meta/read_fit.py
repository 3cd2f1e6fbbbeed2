"""Opens a saved fit."""

import os
from typing import Any

import numpy as np

from sbi_meta.core.protocols import Simulator
from sbi_meta.core.space import Derived
from sbi_meta.io import sources
from sbi_meta.results.inference import InferResult


def read_fit(
    path: str | os.PathLike[str],
    simulator: Simulator | None = None,
    *,
    derived: Derived | None = None,
) -> InferResult:
    """Read what ``fit.save(path)`` wrote. The file holds no code, and none is run.

    Parameters
    ----------
    simulator, derived
        Those that the fit had. Only `InferResult.extend` needs them, and it takes them too.

    Returns
    -------
    InferResult

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> def f(params, rng):
    ...     return -((np.linspace(-2, 2, 100) - params["a"]) ** 2) / 2 + rng.normal(0, 0.1, 100)
    >>> sbi.infer(f, {"a": 1.0}, budget=200, case="iid", rng=1, workers=1).save("fit.npz")
    >>> sbi.read_fit("fit.npz", f).extend(100, workers=1).budget
    300
    """
    # Imported late, since `ci` and `ht` start sooner without them.
    from sbi_meta.search import stored
    from sbi_meta.search.outcome import Outcome
    from sbi_meta.search.panel.parts import Parts

    def restored(state: dict[str, Any], ll: np.ndarray) -> Any:
        return (Parts.restored if "panel" in state else stored.restored_search)(state, ll)

    with sources.opened(path) as file:
        found = stored.load(file, sources.name_of(path), restored)
    if isinstance(found, Parts):
        return found.with_functions(simulator, derived).result()
    return Outcome(stored.with_functions(found, simulator, derived)).result()
