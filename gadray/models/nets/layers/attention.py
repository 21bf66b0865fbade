"""Attention modules for feature maps of shape (window, filter, time)."""

import torch
from torch import nn


def _bottleneck(filters: int, reduction: int) -> nn.Module:
    hidden = max(1, filters // reduction)
    return nn.Sequential(nn.Linear(filters, hidden, bias=False), nn.ReLU(), nn.Linear(hidden, filters, bias=False))


class SqueezeExcitation(nn.Module):
    """Squeeze-and-excitation (SE): rescales each filter by a function of all the filters' means."""

    def __init__(self, filters: int, reduction: int = 1) -> None:
        super().__init__()
        self.excite = _bottleneck(filters, reduction)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.excite(x.mean(dim=2)).sigmoid()[:, :, None]


class BlockAttention(nn.Module):
    """Convolutional block attention (CBAM): rescales the filters, then the time points, by means and maxima."""

    def __init__(self, filters: int) -> None:
        super().__init__()
        self.filters = _bottleneck(filters, reduction=1)
        self.times = nn.Conv1d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = x * (self.filters(x.mean(dim=2)) + self.filters(x.amax(dim=2))).sigmoid()[:, :, None]
        return x * self.times(torch.stack([x.mean(dim=1), x.amax(dim=1)], dim=1)).sigmoid()


class EfficientChannelAttention(nn.Module):
    """Efficient channel attention (ECA): rescales each filter by its own mean and its two neighbours'."""

    def __init__(self) -> None:
        super().__init__()
        self.neighbours = nn.Conv1d(1, 1, 3, padding=1, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.neighbours(x.mean(dim=2)[:, None]).sigmoid().mT
