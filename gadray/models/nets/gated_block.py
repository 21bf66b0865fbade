"""One block of Conv_gMLP, on maps of (channel, window, feature): every projection is then one matrix product."""

import torch
from torch import nn
from torch.nn import functional

from gadray.models.nets.fused_gate import fused_gate

_FUSE_FROM_VALUES = 2**18
"""Smaller maps stay in the processor's cache anyway."""


class _Norm(nn.Module):
    """Each channel over the batch, or each position over the channels."""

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

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        normed, gate_norm = self.norm(x), self.gate_norm.layer
        if self._gate_first:
            return x + _project(self.narrow, functional.gelu(_project(self.widen, self._gate(normed))))
        if (
            x.device.type == "cpu"
            and isinstance(gate_norm, nn.BatchNorm1d)
            and gate_norm.training
            and self.widen.out_features * x[0].numel() >= _FUSE_FROM_VALUES
        ):
            return x + fused_gate(normed, self.widen, gate_norm, self.across, self.narrow)
        return x + _project(self.narrow, self._gate(functional.gelu(_project(self.widen, normed))))

    def _gate(self, x: torch.Tensor) -> torch.Tensor:
        passed, gate = x.chunk(2)
        return passed * self.across(self.gate_norm(gate))
