"""Features from a neural network (Bai and others, 2021, section 4.1).

Training needs torch. Applying the trained network does not: its few convolutions are repeated
here in NumPy, so an extractor is small, loads without running code, and starts fast in a worker.
"""

import math
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.eligibility.features.rows import training_rows
from sbi_meta.eligibility.features.trained import (
    SLOPE,
    TrainedFeatures,
    keeping_ties,
    standardising,
)

KINDS = ("autoencoder", "gan_hidden", "gan_output", "wgan_hidden", "wgan_output")

_MOST_CHANNELS = 1024


class LearnedFeatures(TrainedFeatures):
    """A trained encoder, discriminator or critic. Made by `learned_features`."""

    def _extract(self, standardised: np.ndarray) -> np.ndarray:
        from scipy.special import expit

        blocks = sum(name.startswith("kernel_") for name in self._arrays)
        x = np.pad(standardised, [(0, 0), (0, -standardised.shape[1] % 2**blocks)])[:, :, None]
        for block in range(blocks):
            x = _halve(x, self._arrays[f"kernel_{block}"], self._arrays[f"bias_{block}"])
        hidden = x[:, :, 0]
        if not self.kind.endswith("_output"):
            return keeping_ties(hidden)
        score = keeping_ties(hidden @ self._arrays["head"].T + self._arrays["head_bias"])
        return expit(score) if self.kind == "gan_output" else score

    def with_layer(self, layer: str) -> "LearnedFeatures":
        """The same GAN's or WGAN's ``"hidden"`` layer or ``"output"``, without training again."""
        layer = checks.choice("layer", layer, ("hidden", "output"))
        if self.kind != "autoencoder":
            return LearnedFeatures(f"{self.kind.partition('_')[0]}_{layer}", self._arrays)
        if layer == "output":
            raise ValueError("layer is 'output', but an autoencoder offers only 'hidden'.")
        return self

    @property
    def losses(self) -> np.ndarray:
        """Each epoch's mean loss: the autoencoder's, the discriminator's or the critic's."""
        return self._arrays["losses"]


def _halve(x: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """A convolution of width 4 and stride 2, and the rectifier. `x` is (rows, time, channels)."""
    padded = np.pad(x, [(0, 0), (1, 1), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, 4, axis=1)[:, ::2]
    y = np.tensordot(windows.swapaxes(2, 3), kernel, axes=([2, 3], [2, 1])) + bias
    return np.maximum(y, SLOPE * y)


def learned_features(
    training: Any,
    kind: str = "autoencoder",
    *,
    at_most: int = 64,
    channels: int = 8,
    epochs: int = 20,
    batch_size: int = 64,
    learning_rate: float = 1e-3,
    rng: checks.Seed = None,
    progress: bool | None = None,
) -> LearnedFeatures:
    """Train a convolutional network on the CPU, and return its features. Needs torch.

    Parameters
    ----------
    training : array, shape (rows, outputs)
        Rows other than those to be tested; see `split_observations`.
    kind
        ``"autoencoder"``, ``"gan_hidden"`` or ``"wgan_hidden"`` for a hidden layer;
        ``"gan_output"`` or ``"wgan_output"`` for the discriminator's or critic's single number.
    at_most
        The largest hidden layer allowed. Each block of the network halves the row, and there are
        as few blocks as will do, but at least one: 1799 outputs give 57 features, and 720 give 45.
    channels
        The width of the inner convolutions.
    progress
        Whether to show a bar. By default it shows on a terminal or in a notebook.

    Returns
    -------
    LearnedFeatures
        A function from rows to their features.

    Raises
    ------
    ValueError
        If training diverges, or ends in features that do not vary.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(40, 16))
    >>> learned_features(rows, epochs=1, rng=1)(rows).shape  # doctest: +SKIP
    (40, 8)
    """
    kind = checks.choice("kind", kind, KINDS)
    rows = training_rows(training)
    at_most = checks.whole_number("at_most", at_most)
    if (channels := checks.whole_number("channels", channels)) > _MOST_CHANNELS:
        raise ValueError(f"channels is {channels}. Give at most {_MOST_CHANNELS}.")
    rate = checks.finite("learning_rate", learning_rate)
    if rate.ndim or not 0 < rate < 1e30:
        raise ValueError(f"learning_rate is {learning_rate!r}. Give a small number above 0.")
    settings: dict[str, Any] = {
        "blocks": max(1, math.ceil(math.log2(rows.shape[1] / at_most))),
        "channels": channels,
        "epochs": checks.whole_number("epochs", epochs),
        "batch_size": checks.whole_number("batch_size", batch_size, least=2),
        "learning_rate": float(rate),
        "progress": progress if progress is None else checks.flag("progress", progress),
        "seed": int(checks.generator(rng).integers(2**63)),
    }
    checks.from_extra("torch", "neural", "Training a learned feature")
    from sbi_meta.eligibility.features.training import train

    standardised, arrays = standardising(rows)
    weights = train(standardised, kind.partition("_")[0], **settings)
    features = LearnedFeatures(kind, arrays | weights)
    if not np.ptp(features(rows), axis=0).any():
        raise ValueError(
            f"Training the {kind} features collapsed: they are the same for every row. Lower "
            f"learning_rate from {learning_rate:g}, or train for fewer epochs."
        )
    return features
