"""One block of Conv_gMLP. Feature maps are (channel, window, feature), so a projection is one matrix product."""

import torch
from torch import nn
from torch.nn import functional

from gadray.models.nets.runtime import at_least_float32, full_precision

Lifted = tuple[torch.Tensor, torch.Tensor]
"""The net's input (window, feature), and the weights of the first layer, which lifts it to several channels."""

_FUSE_FROM_VALUES = 2**20
"""The fused pass is used from this many values. Smaller feature maps stay in the processor's cache anyway."""


class _Norm(nn.Module):
    """Batch norm of each channel, layer norm over the channels, or no normalisation."""

    def __init__(self, kind: str, channels: int) -> None:
        super().__init__()
        self.layer = {"batch": nn.BatchNorm1d, "layer": nn.LayerNorm, "none": nn.Identity}[kind](channels)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if isinstance(self.layer, nn.LayerNorm):
            return self.layer(x.permute(1, 2, 0)).permute(2, 0, 1)
        return self.layer(x.reshape(1, len(x), -1)).view(x.shape)


def _project(linear: nn.Linear, x: torch.Tensor) -> torch.Tensor:
    return torch.addmm(linear.bias[:, None], linear.weight, x.flatten(1)).view(-1, *x.shape[1:])


class GatedBlock(nn.Module):
    def __init__(self, features: int, d_channel: int, d_ffn: int, norm: str, order: str) -> None:
        super().__init__()
        self._gate_first = order == "SC"
        self.norm = _Norm(norm, d_channel)
        self.widen = nn.Linear(d_channel // 2, d_ffn) if self._gate_first else nn.Linear(d_channel, 2 * d_ffn)
        self.gate_norm = _Norm(norm, d_channel // 2 if self._gate_first else d_ffn)
        self.across = nn.Linear(features, features)
        nn.init.uniform_(self.across.weight, -1e-3 / features, 1e-3 / features)
        nn.init.ones_(self.across.bias)
        self.narrow = nn.Linear(d_ffn, d_channel)

    def forward(self, x: torch.Tensor, lifted: Lifted | None = None, pooled: bool = False) -> torch.Tensor:
        """`lifted` gives the first block the net's input, for a shortcut. `pooled` averages over the features."""

        def pool(maps: torch.Tensor) -> torch.Tensor:
            return at_least_float32(maps).mean(dim=2, keepdim=True) if pooled else maps

        if self._gate_first:
            hidden = functional.gelu(_project(self.widen, self._gate(self.norm(x))))
        elif self._fuses(x):
            products_in = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32
            with full_precision(x):
                return pool(x) + self._fused(x, lifted, pooled, products_in)
        else:
            hidden = self._gate(functional.gelu(_project(self.widen, self.norm(x))))
        return pool(x) + _project(self.narrow, pool(hidden))

    def _fuses(self, x: torch.Tensor) -> bool:
        norm = self.gate_norm.layer
        large = self.widen.out_features * x[0].numel() >= _FUSE_FROM_VALUES
        return large and x.is_cpu and x.dtype == torch.float32 and isinstance(norm, nn.BatchNorm1d) and norm.training

    def _fused(self, x: torch.Tensor, lifted: Lifted | None, pooled: bool, products_in: torch.dtype) -> torch.Tensor:
        from gadray.models.nets.layers.fused_gate import fused_gate  # Loads Numba, which small nets never need.

        normed, norm = self.norm(x), self.norm.layer
        weight: torch.Tensor = self.widen.weight
        bias: torch.Tensor = self.widen.bias
        if lifted is not None:
            # Lift, norm and projection are all linear in the one input channel, and so is their chain.
            features, slopes = lifted
            variance, mean = torch.var_mean(features, correction=0)
            gains = norm.weight * slopes * (slopes.square() * variance + norm.eps).rsqrt()
            normed, weight, bias = (features - mean)[None], weight @ gains[:, None], weight @ norm.bias + bias
        return fused_gate(normed, (weight, bias), self.gate_norm.layer, self.across, self.narrow, pooled, products_in)

    def _gate(self, x: torch.Tensor) -> torch.Tensor:
        passed, gate = x.chunk(2)
        return passed * self.across(self.gate_norm(gate))
