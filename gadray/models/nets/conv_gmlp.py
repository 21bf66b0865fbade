"""Conv_gMLP and its Grad-RAM feature importance (Luo et al., doi:10.3389/fpsyt.2026.1764932)."""

from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from gadray.models.nets.layers.gated_block import GatedBlock
from gadray.models.nets.net import LUO_TRAINING_SPACE, TRAINING_DEFAULTS, Net, choice
from gadray.models.nets.runtime import torch_session
from gadray.models.nets.training import Network
from gadray.models.parameters import Rule, integer, one_of
from gadray.models.protocol import Samples
from gadray.models.weights import training_weights


class _Network(Network):
    def __init__(self, d_channel: int, blocks: list[GatedBlock], outputs: int) -> None:
        super().__init__()
        self.lift = nn.Linear(1, d_channel)
        self.blocks = nn.ModuleList(blocks)
        self.head = nn.Linear(d_channel, outputs)

    def maps(self, x: torch.Tensor, pooled: bool = False) -> torch.Tensor:
        """Return the last block's output, as (channel, window, feature)."""
        maps = torch.addcmul(self.lift.bias[:, None, None], self.lift.weight[:, :, None], x)
        for block in self.blocks:
            lifted = (x, self.lift.weight[:, 0]) if block is self.blocks[0] else None
            maps = block(maps, lifted, pooled and block is self.blocks[-1])
        return maps

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.maps(x, pooled=True)[:, :, 0].T)


class ConvGMLP(Net):
    defaults: ClassVar = {
        **TRAINING_DEFAULTS,
        "batch_size": 64,
        "min_steps": 200,
        "d_channel": 32,
        "num_layers": 1,
        "d_ffn": 128,
        "norm": "batch",
        "order": "CS",
        "explain_at": "lift",
    }
    rules: ClassVar = {
        "d_channel": Rule("an even number from 2", lambda value: integer(2).accepts(value) and value % 2 == 0),
        "num_layers": integer(1, 100),
        "d_ffn": integer(1),
        "norm": one_of("batch", "layer", "none"),
        "order": one_of("CS", "SC"),
        "explain_at": one_of("lift", "last_block"),
    }
    space: ClassVar = {
        "d_channel": choice(32, 64, 128, 256),
        "num_layers": choice(1, 2, 4, 6, 8),
        "d_ffn": choice(128, 256, 384, 512, 640, 768),
        **LUO_TRAINING_SPACE,
    }
    smallest: ClassVar = {"d_channel": 4, "num_layers": 1, "d_ffn": 4, "max_epochs": 3}
    gpu_share = 1.0
    cost = 200.0

    network: _Network

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        sizes = [self.params[name] for name in ("d_channel", "d_ffn", "norm", "order")]
        blocks = [GatedBlock(shape[0], *sizes) for _ in range(self.params["num_layers"])]
        return _Network(self.params["d_channel"], blocks, outputs)

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "grad_cam" if classifies else "grad_ram"

    def explain(self, samples: Samples) -> NDArray[np.float64]:
        """Return the mean of the windows' Grad-RAM or Grad-CAM maps, each scaled to sum to 1."""
        slopes = torch.tensor(self._output_gradients(samples), dtype=torch.float32, device=self.context.device)
        total, weights = np.zeros(samples.x.shape[1]), training_weights(samples, self.context)
        with torch_session(self.context):
            for rows, x in self.batches(samples):
                maps = self._contributions(x, slopes[rows]).relu().cpu().double().numpy()
                sums = maps.sum(axis=1, keepdims=True)
                total += weights[rows] @ (maps / np.where(sums > 0, sums, 1))
        return total / len(samples)

    def _output_gradients(self, samples: Samples) -> NDArray[np.float64]:
        """Return the gradient of the explained quantity by the net's outputs, up to a factor that scaling removes."""
        classes = self.context.classes
        if classes:  # The true class's logit less the mean logit, on which no probability depends.
            return np.eye(classes)[samples.labels.astype(int)] - 1 / classes
        # Grad-RAM explains 1 / ((prediction - truth)^2 + 1e-9), which rises towards the truth.
        return np.sign(samples.labels - self.predict(samples))[:, None]

    def _contributions(self, x: torch.Tensor, slopes: torch.Tensor) -> torch.Tensor:
        """Return gradient times activation, summed over the channels, as (window, feature)."""
        if self.params["explain_at"] == "last_block":
            with torch.no_grad():
                return torch.einsum("wc,cwf->wf", slopes @ self.network.head.weight, self.network.maps(x))
        # The first layer is linear, so this equals gradient x activation there, relative to the mean window.
        (gradient,) = torch.autograd.grad(self.network(x.requires_grad_()), x, slopes)
        return gradient * x.detach()
