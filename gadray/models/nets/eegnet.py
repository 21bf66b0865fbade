"""EEGNet-8,2, as Liu et al. compare against (doi:10.3389/fpsyt.2023.1310323)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import nn

from gadray.models.nets.layers.convolution import SameConv
from gadray.models.nets.net import SIGNAL_SPACE, TRAINING_DEFAULTS, Net
from gadray.models.nets.training import Network
from gadray.models.parameters import BELOW_ONE, integer

_POOLS = 4, 8


class _Network(Network):
    def __init__(self, params: Mapping[str, Any], channels: int, samples: int, outputs: int) -> None:
        super().__init__()
        filters, maps = params["filters"], params["filters"] * params["depth"]
        self.temporal = nn.Sequential(SameConv(1, filters, (1, 64), bias=False), nn.BatchNorm2d(filters))
        self.spatial = nn.Conv1d(filters * channels, maps, 1, groups=filters, bias=False)
        self.separable = nn.Sequential(
            *(nn.BatchNorm1d(maps), nn.ELU(), nn.AvgPool1d(_POOLS[0]), nn.Dropout(params["dropout"])),
            nn.ZeroPad1d((7, 8)),
            nn.Conv1d(maps, maps, 16, groups=maps, bias=False),
            nn.Conv1d(maps, maps, 1, bias=False),
            *(nn.BatchNorm1d(maps), nn.ELU(), nn.AvgPool1d(_POOLS[1]), nn.Dropout(params["dropout"])),
        )
        self.head = nn.Linear(maps * (samples // _POOLS[0] // _POOLS[1]), outputs)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.separable(self.spatial(self.temporal(x[:, None]).flatten(1, 2))).flatten(1))

    def constrain(self) -> None:
        self.spatial.weight.renorm_(2, 0, 1.0)
        self.head.weight.renorm_(2, 0, 0.25)


class EEGNet(Net):
    input = "signal"
    defaults: ClassVar = {**TRAINING_DEFAULTS, "filters": 8, "depth": 2, "dropout": 0.25}
    rules: ClassVar = {"filters": integer(1), "depth": integer(1), "dropout": BELOW_ONE}
    space: ClassVar = SIGNAL_SPACE
    smallest: ClassVar = {"filters": 2, "max_epochs": 2}
    cost = 30.0
    min_samples = _POOLS[0] * _POOLS[1]

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        return _Network(self.params, shape[0], shape[1], outputs)
