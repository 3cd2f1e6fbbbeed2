"""Simulated states and observations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine.engine import check_paths, sample_paths
from pomp_models.errors import ModelError
from pomp_models.model.model import Model, check_model
from pomp_models.model.panel import Panel
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    model: Model | Panel,
    params: Mapping[str, float] | None = None,
    *,
    nsim: int = 1,
    rng: Seed = None,
) -> "pd.DataFrame":
    """Simulate the model at its observation times. The values of its data play no part.

    Returns
    -------
    DataFrame
        One row for each simulation and time, with columns ``sim`` (from 0), ``time``, the states,
        the observed variables and any known ones. Dated data add ``date``, and a panel ``unit``.

    Examples
    --------
    >>> import pomp_models as pm
    >>> list(pm.simulate(pm.stochastic_volatility(5), nsim=2, rng=1))
    ['sim', 'time', 's', 'r']
    """
    import pandas as pd

    if isinstance(model, Panel):
        rng, own = generator(rng), model.split(params)
        frames = {u: simulate(x, own[u], nsim=nsim, rng=rng) for u, x in model.units.items()}
        if any("unit" in frame for frame in frames.values()):
            raise ModelError("A panel's variable cannot be called unit. Rename it.")
        return pd.concat(frames, names=["unit", None]).reset_index("unit").reset_index(drop=True)
    check_model(model)
    nsim = particle_count(nsim, "nsim")
    known = model.variables.spelt_out(model.variables.known)
    names = ["sim", "time", *model.state_names, *model.observed_names, *known]
    if len(set(names)) < len(names):
        raise ModelError(f"The columns {names} are not distinct. Rename the variable that repeats.")
    with stopping.on_sigterm():
        values = sample_paths(model, params, nsim, generator(rng))
    check_paths(values, names[2:], model.times, "simulation {}")
    frame = pd.DataFrame(values.reshape(-1, values.shape[2]), columns=names[2:][: values.shape[2]])
    for k, name in enumerate(known, len(model.schedule.start)):
        frame[name] = np.tile(model.schedule.observations[:, k], nsim)
    if model.dates is not None and "date" not in names:
        frame.insert(0, "date", np.tile(model.dates, nsim))
    frame.insert(0, "time", np.tile(model.times, nsim))
    frame.insert(0, "sim", np.repeat(np.arange(nsim), len(model.times)))
    return frame
