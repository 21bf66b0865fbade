"""The multi-resolution CNN that Liu et al. compare against (doi:10.3389/fpsyt.2023.1310323)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import nn

from gadray.models.nets.layers.convolution import SqueezeExcitation
from gadray.models.nets.net import SIGNAL_SPACE, TRAINING_DEFAULTS, Net
from gadray.models.nets.training import Network
from gadray.models.parameters import BELOW_ONE, integer, one_of

_JOINED_MAPS = 30


def _convolution(inputs: int, filters: int, kernel: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv1d(inputs, filters, kernel, stride, kernel // 2, bias=False), nn.BatchNorm1d(filters)]


def _branch(params: Mapping[str, Any], channels: int, kernel: int, later_kernel: int, pool: int) -> nn.Module:
    filters = params["filters"]
    return nn.Sequential(
        *_convolution(channels, filters, kernel, stride=max(1, round(kernel / 8))),
        *(nn.GELU(), nn.MaxPool1d(pool, 2, pool // 2), nn.Dropout(params["dropout"])),
        *(*_convolution(filters, 2 * filters, later_kernel), nn.GELU()),
        *(*_convolution(2 * filters, 2 * filters, later_kernel), nn.GELU()),
        nn.MaxPool1d(pool // 2, pool // 2, pool // 4),
    )


class _Network(Network):
    def __init__(self, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float, outputs: int) -> None:
        super().__init__()
        channels, samples = shape
        # The original's kernels last 0.5 s and 4 s, in windows of 30 s.
        fine, coarse = min(round(0.5 * rate_hz), samples // 8), min(round(4 * rate_hz), samples // 2)
        self.fine = _branch(params, channels, max(fine, 1), later_kernel=8, pool=8)
        self.coarse = _branch(params, channels, coarse, later_kernel=7, pool=4)
        self.dropout = nn.Dropout(params["dropout"])
        self.excited = nn.Sequential(
            *(*_convolution(2 * params["filters"], _JOINED_MAPS, 1), nn.ReLU()),
            *_convolution(_JOINED_MAPS, _JOINED_MAPS, 1),
            SqueezeExcitation(_JOINED_MAPS, reduction=16),
        )
        self.shortcut = nn.Sequential(*_convolution(2 * params["filters"], _JOINED_MAPS, 1))
        self._averages = params["head"] == "mean"
        self.eval()
        with torch.no_grad():
            self.head = nn.Linear(self._features(torch.zeros(1, *shape)).shape[1], outputs)
        self.train()

    def _features(self, x: torch.Tensor) -> torch.Tensor:
        joined = self.dropout(torch.cat([self.fine(x), self.coarse(x)], dim=2))
        maps = (self.excited(joined) + self.shortcut(joined)).relu()
        return maps.mean(dim=2) if self._averages else maps.flatten(1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self._features(x))


class MRCNN(Net):
    """With `head: flat` each moment has weights of its own, which at rest serve only to memorise windows."""

    input = "signal"
    later_defaults: ClassVar = {**Net.later_defaults, "head": "flat"}
    defaults: ClassVar = {**TRAINING_DEFAULTS, **later_defaults, "filters": 64, "dropout": 0.5}
    rules: ClassVar = {"filters": integer(1), "dropout": BELOW_ONE, "head": one_of("flat", "mean")}
    space: ClassVar = SIGNAL_SPACE
    smallest: ClassVar = {"filters": 4, "max_epochs": 2}
    cost = 50.0
    min_samples = 32

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        return _Network(self.params, shape, self.context.rate_hz, outputs)
