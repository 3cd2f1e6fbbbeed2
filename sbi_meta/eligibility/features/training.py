"""Training the autoencoder, the GAN and the WGAN (Bai and others, 2021, section EC.2)."""

import math

import numpy as np
import torch
from torch import nn
from torch.nn.functional import mse_loss, softplus
from tqdm.auto import tqdm

from sbi_meta.eligibility.features import networks

_CRITIC_STEPS = 5  # For each step of the WGAN's generator.
_RUNAWAY = 100.0  # For weights and for rows, both of which are near 1 when all is well.


class _Autoencoder:
    def __init__(self, shape: tuple[int, int, int], learning_rate: float) -> None:
        self.encoder = networks.encoder(*shape)
        self.whole = nn.Sequential(self.encoder, networks.decoder(*shape))
        self.optimiser = torch.optim.Adam(self.whole.parameters(), learning_rate)

    def step(self, real: torch.Tensor) -> tuple[float, torch.Tensor]:
        """Learn from one batch; return the loss, and the rows that the network made."""
        rebuilt = self.whole(real)
        return _descend(self.optimiser, mse_loss(rebuilt, real)), rebuilt

    def weights(self) -> dict[str, torch.Tensor]:
        return _convolutions(self.encoder)


class _Gan:
    def __init__(self, shape: tuple[int, int, int], learning_rate: float) -> None:
        self.encoder = networks.encoder(*shape)
        self.head = nn.Linear(networks.hidden_size(*shape[:2]), 1)
        self.judge = nn.Sequential(self.encoder, self.head)
        self.generator = networks.generator(*shape)
        self.judge_optimiser = torch.optim.RMSprop(self.judge.parameters(), learning_rate)
        self.generator_optimiser = torch.optim.RMSprop(self.generator.parameters(), learning_rate)

    def fake(self, rows: int) -> torch.Tensor:
        # Batch normalisation needs two rows.
        return self.generator(torch.randn(max(rows, 2), networks.LATENT))

    def step(self, real: torch.Tensor) -> tuple[float, torch.Tensor]:
        # With D = sigmoid(score), -log D is softplus(-score) and -log(1 - D) is softplus(score).
        fake = self.fake(len(real))
        entropy = softplus(-self.judge(real)).mean() + softplus(self.judge(fake.detach())).mean()
        loss = _descend(self.judge_optimiser, entropy)
        # The generator minimises -log D, whose gradient, unlike that of log(1 - D), does not
        # vanish while the discriminator is winning.
        _descend(self.generator_optimiser, softplus(-self.judge(fake)).mean())
        return loss, fake

    def weights(self) -> dict[str, torch.Tensor]:
        return _convolutions(self.encoder) | {"head": self.head.weight, "head_bias": self.head.bias}


class _Wgan(_Gan):
    steps = 0

    def step(self, real: torch.Tensor) -> tuple[float, torch.Tensor]:
        self.steps += 1
        generators_turn = self.steps % _CRITIC_STEPS == 0
        with torch.set_grad_enabled(generators_turn):
            fake = self.fake(len(real))
        gap = self.judge(real).mean() - self.judge(fake.detach()).mean()
        loss = _descend(self.judge_optimiser, -gap)
        # Clipping keeps the critic Lipschitz. One small bound for all layers would shrink the
        # signal at each of them, so each has its own.
        for layer in self.judge.modules():
            if isinstance(layer, nn.Conv1d | nn.Linear):
                bound = networks.weight_bound(layer)
                for values in layer.parameters():
                    values.detach().clamp_(-bound, bound)
        if generators_turn:
            _descend(self.generator_optimiser, -self.judge(fake).mean())
        return loss, fake


def _descend(optimiser: torch.optim.Optimizer, loss: torch.Tensor) -> float:
    optimiser.zero_grad()
    loss.backward(inputs=optimiser.param_groups[0]["params"])
    optimiser.step()
    return loss.item()


def _convolutions(encoder: nn.Sequential) -> dict[str, torch.Tensor]:
    layers = [layer for layer in encoder if isinstance(layer, nn.Conv1d)]
    return {
        f"{name}_{block}": values
        for block, layer in enumerate(layers)
        for name, values in zip(("kernel", "bias"), layer.parameters(), strict=True)
    }


_MODELS: dict[str, type[_Autoencoder | _Gan]] = {
    "autoencoder": _Autoencoder,
    "gan": _Gan,
    "wgan": _Wgan,
}


def train(
    standardised: np.ndarray,
    network: str,
    *,
    blocks: int,
    channels: int,
    epochs: int,
    batch_size: int,
    learning_rate: float,
    seed: int,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    """Return the weights that `LearnedFeatures` needs, and each epoch's loss."""
    batches = math.ceil(len(standardised) / batch_size)
    losses = np.zeros(epochs)
    hide = None if progress is None else not progress
    with (
        torch.random.fork_rng(devices=[]),  # Leaves the user's own torch seed as it was.
        torch.device("cpu"),
        torch.enable_grad(),
        tqdm(total=epochs * batches, desc=network, unit="batch", disable=hide) as bar,
    ):
        torch.default_generator.manual_seed(seed)
        rows = torch.as_tensor(standardised, dtype=torch.get_default_dtype())
        model = _MODELS[network]((rows.shape[1], blocks, channels), learning_rate)
        for epoch in range(epochs):
            for batch in torch.randperm(len(rows)).tensor_split(batches):
                loss, made = model.step(rows[batch])
                spread = made.detach().square().mean().sqrt().item()
                largest = max(w.detach().abs().max().item() for w in model.weights().values())
                if not (math.isfinite(loss) and spread < _RUNAWAY and largest < _RUNAWAY):
                    raise ValueError(
                        f"Training the {network} diverged in epoch {epoch + 1}: its loss is "
                        f"{loss:.3g}, its largest weight {largest:.3g}, and its rows are "
                        f"{spread:.3g} times as spread as the data. Lower learning_rate from "
                        f"{learning_rate:g}."
                    )
                losses[epoch] += loss / batches
                bar.update()
            bar.set_postfix(loss=f"{losses[epoch]:.4g}")
    weights = {name: w.detach().double().numpy() for name, w in model.weights().items()}
    return weights | {"losses": losses}
