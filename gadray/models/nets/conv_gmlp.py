"""Conv_gMLP and its Grad-RAM weights (Luo et al., doi:10.3389/fpsyt.2026.1764932)."""

from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn
from torch.nn import functional

from gadray.models.nets.net import LUO_TRAINING_SPACE, TRAINING_DEFAULTS, Net, choice
from gadray.models.nets.runtime import session, widened
from gadray.models.nets.training import Network
from gadray.models.parameters import one_of, whole
from gadray.models.protocol import Samples


class _Norm(nn.Module):
    """Of (channel, window, feature): each channel over the batch, or each position over the channels."""

    def __init__(self, kind: str, channels: int) -> None:
        super().__init__()
        self.norm = {"batch": nn.BatchNorm1d, "layer": nn.LayerNorm, "none": nn.Identity}[kind](channels)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if isinstance(self.norm, nn.LayerNorm):
            return self.norm(x.permute(1, 2, 0)).permute(2, 0, 1)
        return self.norm(x.reshape(1, len(x), -1)).view(x.shape)


def _project(linear: nn.Linear, x: torch.Tensor) -> torch.Tensor:
    return torch.addmm(linear.bias[:, None], linear.weight, x.flatten(1)).view(-1, *x.shape[1:])


class _Block(nn.Module):
    def __init__(self, features: int, d_channel: int, d_ffn: int, norm: str, order: str) -> None:
        super().__init__()
        self.gate_first = order == "SC"
        self.norm = _Norm(norm, d_channel)
        self.widen = nn.Linear(d_channel // 2, d_ffn) if self.gate_first else nn.Linear(d_channel, 2 * d_ffn)
        self.gate_norm = _Norm(norm, d_channel // 2 if self.gate_first else d_ffn)
        self.across = nn.Linear(features, features)
        nn.init.uniform_(self.across.weight, -1e-3 / features, 1e-3 / features)
        nn.init.ones_(self.across.bias)
        self.narrow = nn.Linear(d_ffn, d_channel)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.gate_first:
            hidden = functional.gelu(_project(self.widen, self._gate(self.norm(x))))
        else:
            hidden = self._gate(functional.gelu(_project(self.widen, self.norm(x))))
        return x + _project(self.narrow, hidden)

    def _gate(self, x: torch.Tensor) -> torch.Tensor:
        passed, gate = x.chunk(2)
        return passed * self.across(self.gate_norm(gate))


class _Network(Network):
    def __init__(self, d_channel: int, blocks: list[_Block], outputs: int) -> None:
        super().__init__()
        self.lift = nn.Linear(1, d_channel)
        self.blocks = nn.Sequential(*blocks)
        self.head = nn.Linear(d_channel, outputs)

    def maps(self, x: torch.Tensor) -> torch.Tensor:
        """The last block's output, as (channel, window, feature)."""
        return self.blocks(torch.addcmul(self.lift.bias[:, None, None], self.lift.weight[:, :, None], x))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(widened(self.maps(x)).mean(dim=2).T)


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
    }
    rules: ClassVar = {
        "d_channel": whole(2),
        "num_layers": whole(1, 100),
        "d_ffn": whole(1),
        "norm": one_of("batch", "layer", "none"),
        "order": one_of("CS", "SC"),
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
        blocks = [_Block(shape[0], *sizes) for _ in range(self.params["num_layers"])]
        return _Network(self.params["d_channel"], blocks, outputs)

    def explain(self, samples: Samples) -> NDArray[np.float64]:
        """Grad-RAM for a score and Grad-CAM for classes: the mean of the windows' maps, each summing to 1."""
        head = self.network.head.weight.detach().cpu().double().numpy()
        if self.context.classes:
            slopes = (head - head.mean(axis=0))[samples.labels.astype(int)]
        else:
            slopes = np.sign(samples.labels - self.predict(samples))[:, None] * head
        total = np.zeros(samples.x.shape[1])
        with session(self.context), torch.no_grad():
            for rows, x in self.batches(samples):
                maps = np.einsum("wc,cwf->wf", slopes[rows], self.network.maps(x).cpu().numpy()).clip(min=0)
                sums = maps.sum(axis=1, keepdims=True)
                total += (maps / np.where(sums > 0, sums, 1)).sum(axis=0)
        return total / len(samples)
