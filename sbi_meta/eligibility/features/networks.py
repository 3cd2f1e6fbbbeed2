"""The networks of Bai and others (2021), Tables EC.2 to EC.4, for rows of any length.

The paper gives no channel counts. Its hidden layers have 15, 29, ..., 450 values for 1799 outputs,
one channel of a row halved again and again, and so do these. Rows are standardised, so the
networks that produce rows end in a linear layer and not a sigmoid.
"""

import itertools
import math

import torch
from torch import nn

from sbi_meta.eligibility.features.trained import SLOPE

LATENT = 100
"""Normal numbers that the generator turns into a row."""

_DROPOUT = 0.2


def hidden_size(outputs: int, blocks: int) -> int:
    return math.ceil(outputs / 2**blocks)


def weight_bound(layer: nn.Conv1d | nn.Linear) -> float:
    """Uniform weights within this bound keep a signal's variance through a rectified layer."""
    return math.sqrt(6 / layer.weight[0].numel())


def encoder(outputs: int, blocks: int, channels: int) -> nn.Sequential:
    """From (rows, outputs) to (rows, hidden size)."""
    layers = [nn.ConstantPad1d((0, -outputs % 2**blocks), 0.0), nn.Unflatten(1, (1, -1))]
    for before, after in itertools.pairwise([1, *[channels] * (blocks - 1), 1]):
        convolution = nn.Conv1d(before, after, kernel_size=4, stride=2, padding=1)
        nn.init.uniform_(convolution.weight, -weight_bound(convolution), weight_bound(convolution))
        layers += [convolution, nn.LeakyReLU(SLOPE), nn.Dropout(_DROPOUT)]
    return nn.Sequential(*layers, nn.Flatten())


def decoder(outputs: int, blocks: int, channels: int) -> nn.Sequential:
    """From (rows, hidden size) back to (rows, outputs)."""
    layers: list[nn.Module] = [nn.Unflatten(1, (1, -1))]
    for before in [1, *[channels] * (blocks - 1)]:
        doubling = nn.ConvTranspose1d(before, channels, 5, stride=2, padding=2, output_padding=1)
        layers += [doubling, nn.LeakyReLU(SLOPE), nn.Dropout(_DROPOUT)]
    return nn.Sequential(*layers, nn.Conv1d(channels, 1, 3, padding=1), _Trim(outputs))


def generator(outputs: int, blocks: int, channels: int) -> nn.Sequential:
    """From (rows, LATENT) to (rows, outputs)."""
    length = hidden_size(outputs, blocks)
    layers = [nn.Linear(LATENT, channels * length), nn.Unflatten(1, (channels, length))]
    for after in [*[channels] * (blocks - 1), 1]:
        doubling = nn.ConvTranspose1d(channels, after, 4, stride=2, padding=1)
        layers += [nn.BatchNorm1d(channels), nn.LeakyReLU(SLOPE), doubling]
    return nn.Sequential(*layers, _Trim(outputs))


class _Trim(nn.Module):
    """Drop the channel axis, and the padding that made the row's length divisible."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, 0, : self.outputs]
