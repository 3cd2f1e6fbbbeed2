"""What a simulator must do, and what more it may offer.

A simulator need not inherit from anything, and may offer any part of these protocols. The rest of
the package asks `Abilities`, which has the default for whatever is not offered.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

if TYPE_CHECKING:
    from sbi_meta.core.doubts import Doubt

Params = Mapping[str, float]
Simulator = Callable[[Params, np.random.Generator], Any]
"""``f(params, rng)``, which returns one log-likelihood piece for each observation."""


class Described(Protocol):
    """A simulator that knows its model.

    Attributes
    ----------
    defaults, transforms
        Each parameter's value when it is left out, and its range as `infer` takes it.
    space
        Both of those, as a `ParameterSpace`. It takes their place, and rules out other names.
    case
        ``"iid"`` or ``"stationary"``.
    doubts
        Cautions about the model or its data, which every fit repeats.
    fingerprint
        Text that differs whenever the model, data or settings do. Checkpoints compare it.
    data_fingerprint
        The same for its observations alone. Fits that differ in it cannot be compared.
    former_fingerprint
        What it was in version 0.2, and whether any other certainly means another simulator.
    """

    defaults: Mapping[str, float | None]
    transforms: Mapping[Any, Any]
    space: Any
    case: str
    doubts: Sequence["Doubt"]
    fingerprint: str | None
    data_fingerprint: str | None
    former_fingerprint: tuple[str, bool] | None


class Batched(Protocol):
    """A compiled simulator. If it `releases_gil`, threads run it in place of processes."""

    releases_gil: bool

    def batch(self, points: Sequence[Params], rngs: Sequence[np.random.Generator]) -> Any:
        """The same as one call for each point, a row each."""


class ParticleFilter(Protocol):
    """A simulator whose noise falls as its particles rise.

    Attributes
    ----------
    precision
        The number of particles. With 1, it is one of Park's one-draw simulators.
    is_adjustable
        Whether a search may choose another number.
    is_unbiased
        Whether the exponential of the pieces' sum estimates the likelihood without bias.
    is_deterministic
        Whether it draws nothing, so that one particle is enough.
    remedy
        What may save it from collapse, other than more particles, in sentences.
    """

    precision: int
    is_adjustable: bool
    is_unbiased: bool
    is_deterministic: bool
    remedy: str

    def with_precision(self, particles: int) -> Self:
        """The same simulator with that many particles."""


class ApproximateFilter(Protocol):
    """A filter that tends to another likelihood than the model's as its particles rise.

    It is not `is_unbiased`, but a search takes its noise to be that of an unbiased filter.

    Attributes
    ----------
    approximation
        What that likelihood comes from, in words that follow "it comes from".
    blocks
        For a block filter, the units in each block.
    """

    approximation: str
    blocks: Sequence[Sequence[str]] | None

    def with_paired_blocks(self, params: Params, rng: np.random.Generator) -> list[Self]:
        """Simulators that each join some blocks in pairs. No pair is joined in two of them."""


class Coupled(Protocol):
    """A filter that can be tuned so that, under one seed, its error changes slowly with params."""

    def coupled(self, params: Params, rng: np.random.Generator) -> tuple[dict[str, Any], int]:
        """Settings from a pilot run at `params`, as JSON values, and the trajectories it took."""

    def with_coupling(self, settings: Mapping[str, Any]) -> Self:
        """The same simulator with those settings."""


class IteratedFilter(Protocol):
    """A filter that can run IF2, with which a global search begins."""

    initial_values: Collection[str]

    def in_space(self, space: Any) -> Self:
        """The same simulator, with its random walk on the scales of that `ParameterSpace`."""

    def iterated_filter(
        self,
        start: Params,
        rw_sd: Params,
        iterations: int,
        particles: int,
        cooling: float,
        rng: Any,
    ) -> dict[str, float]:
        """Every parameter's value at the end. The arguments are those of `pomp_models.mif`."""


class OfPanel(Protocol):
    """Independent units: each one's simulator, and the panel's names for its parameters."""

    units: Mapping[str, tuple[Any, dict[str, str]]]


def _offered(name: str, default: Any) -> Any:
    # Looked up at first use, since some of them compile a model.
    return cached_property(lambda self: getattr(self.simulator, name, default))


def _has(method: str) -> Any:
    return cached_property(lambda self: hasattr(self.simulator, method))


class Abilities:
    """What one simulator offers of the protocols above."""

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator

    defaults, transforms = _offered("defaults", {}), _offered("transforms", {})
    space, case, doubts = _offered("space", None), _offered("case", None), _offered("doubts", ())
    fingerprint = _offered("fingerprint", None)
    data_fingerprint = _offered("data_fingerprint", None)
    former_fingerprint = _offered("former_fingerprint", None)
    releases_gil, has_batch = _offered("releases_gil", False), _has("batch")
    precision, has_precision = _offered("precision", None), _has("with_precision")
    is_adjustable, is_unbiased = _offered("is_adjustable", False), _offered("is_unbiased", False)
    is_deterministic = _offered("is_deterministic", False)
    remedy, approximation = _offered("remedy", ""), _offered("approximation", "")
    blocks, has_paired_blocks = _offered("blocks", None), _has("with_paired_blocks")
    has_coupling = _has("with_coupling")
    initial_values = _offered("initial_values", ())
    units = _offered("units", {})

    @cached_property
    def has_iterated_filter(self) -> bool:
        """An approximate filter without blocks is an ensemble, which resamples nothing."""
        return hasattr(self.simulator, "in_space") and bool(self.blocks or not self.approximation)
