"""A state-space model of the `particles` package."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.compiler.global_state import seeded_globally
from pomp_models.errors import ModelError
from pomp_models.models.observations import in_order
from sbi_meta.core.checks import Seed, from_extra, generator, known_names, named_values


class ParticlesSimulator:
    def __init__(self, model: Any, data: Any, particles: int) -> None:
        self.model, self.data, self.particles = model, data, particles
        own = getattr(model, "default_params", {}) if isinstance(model, type) else vars(model)
        self.defaults = dict(own)

    def _build(self, params: Mapping[str, float]) -> Any:
        if not hasattr(self.model, "PX"):
            return self.model(**params)
        kind: Any = self.model if isinstance(self.model, type) else type(self.model)
        plain = kind.__init__.__qualname__ == "StateSpaceModel.__init__"  # Accepts any name.
        if not isinstance(self.model, type) and not plain:
            raise ModelError(
                f"{kind.__name__} has its own __init__, so a copy cannot be given new parameters. "
                "Pass the class, or a function that builds the model."
            )
        if plain and self.defaults:
            known_names("params", params, self.defaults)
        if isinstance(self.model, type):
            return self.model(**params)
        model = copy.copy(self.model)
        vars(model).update(params)
        return model

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        import particles
        from particles.state_space_models import Bootstrap

        class Checked(Bootstrap):
            def logG(self, t: int, previous: Any, states: Any) -> np.ndarray:
                if np.isnan(self.data[t]).all():
                    return np.zeros(len(states))
                log_weights = super().logG(t, previous, states)
                if not (log_weights < np.inf).all():  # particles would take NaN for zero weight.
                    raise ModelError(
                        f"PY's log density is NaN or +inf at observation {t}, {self.data[t]}, with "
                        f"{named_values(params)}. It must be finite or -inf."
                    )
                return log_weights

        pieces = np.full(len(self.data), -np.inf)
        # The package draws from NumPy's global generator.
        with (
            seeded_globally(int(generator(rng).integers(2**63))),
            np.errstate(invalid="ignore"),
        ):
            bootstrap = Checked(ssm=self._build(params), data=self.data)
            smc = particles.SMC(fk=bootstrap, N=self.particles, ESSrmin=1.0, collect="off")
            for t, _ in enumerate(smc):
                if not np.isfinite(smc.loglt):  # Every weight is zero, and it cannot go on.
                    break
                pieces[t] = smc.loglt
        return pieces


def from_particles(
    model: Callable[..., Any] | Any, data: Any, *, particles: int = 1000
) -> ParticlesSimulator:
    """Run the bootstrap filter of the `particles` package, which needs the ``particles`` extra.

    Parameters
    ----------
    model
        A ``StateSpaceModel`` class or instance, or a function that builds one from parameters
        given by name.
    data
        One entry for each time. One that is wholly NaN is missing.

    Returns
    -------
    callable
        A log-likelihood simulator.

    Examples
    --------
    >>> from particles.state_space_models import StochVol  # doctest: +SKIP
    >>> from_particles(StochVol, [0.5, -1.0])({"rho": 0.9}, rng=1).shape  # doctest: +SKIP
    (2,)
    """
    from_extra("particles", "particles", "from_particles")
    return ParticlesSimulator(model, np.array(in_order(data), float), particle_count(particles))
