"""Simulated states and observations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine import Engine
from pomp_models.errors import ModelError
from pomp_models.kernels.jit import LANES
from pomp_models.model import Model, check_model
from sbi_meta.core.checks import Seed, generator

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    model: Model, params: Mapping[str, float] | None = None, *, nsim: int = 1, rng: Seed = None
) -> "pd.DataFrame":
    """Simulate the model at its observation times. The values of its data play no part.

    Returns one row for each simulation and time, with columns ``sim`` (from 0), ``time``, the
    states, and the observed variables.
    """
    import pandas as pd

    check_model(model)
    nsim = particle_count(nsim, "nsim")
    names = ["sim", "time", *model.state_names, *model.observed_names]
    if len(set(names)) < len(names):
        raise ModelError(f"The columns {names} are not distinct. Rename the variable that repeats.")
    engine = Engine(model, 1)
    engine.require("rmeasure", "simulate data")
    engine.start(params, generator(rng))
    schedule, width = engine.schedule, engine.program.fault_row
    values = np.empty((nsim, len(model.times), width))
    for first in range(0, nsim, LANES):
        n = min(LANES, nsim - first)
        engine.call("rinit", n, schedule.start)
        for i, now in enumerate(schedule.observations[:, : len(schedule.start)].copy()):
            engine.rows[schedule.accumulators] = 0.0
            for step in schedule.steps[schedule.first_step[i] : schedule.first_step[i + 1]]:
                engine.call("rprocess", n, step)
            engine.call("rmeasure", n, now)
            values[first : first + n, i] = engine.rows[:width, :n].T
    if np.isnan(values).any():
        sim, i, column = np.argwhere(np.isnan(values))[0]
        raise ModelError(
            f"{names[2 + column]} is NaN at time {model.times[i]:.10g} of simulation {sim}. Look "
            "for a root or logarithm of a negative number, or 0 / 0, in the model's functions."
        )
    frame = pd.DataFrame(values.reshape(-1, width), columns=names[2:])
    frame.insert(0, "time", np.tile(model.times, nsim))
    frame.insert(0, "sim", np.repeat(np.arange(nsim), len(model.times)))
    return frame
