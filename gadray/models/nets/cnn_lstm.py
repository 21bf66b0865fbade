"""A CNN-LSTM, as Liu et al. compare against (doi:10.3389/fpsyt.2023.1310323). They give no sizes."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import nn

from gadray.models.nets.layers.convolution import SameConv
from gadray.models.nets.net import SIGNAL_SPACE, TRAINING_DEFAULTS, Net
from gadray.models.nets.runtime import at_least_float32, full_precision
from gadray.models.nets.training import Network
from gadray.models.parameters import BELOW_ONE, integer

_KERNEL, _POOL = 32, 25


class _Network(Network):
    def __init__(self, params: Mapping[str, Any], channels: int, outputs: int) -> None:
        super().__init__()
        filters, maps = params["filters"], 2 * params["filters"]
        self.convolutions = nn.Sequential(
            SameConv(1, filters, (1, _KERNEL), bias=False),
            nn.Flatten(1, 2),
            nn.Conv1d(filters * channels, maps, 1, bias=False),
            # Rectifying and then averaging gives each rhythm's amplitude over time, for the LSTM to follow.
            *(nn.BatchNorm1d(maps), nn.ReLU(), nn.AvgPool1d(_POOL), nn.BatchNorm1d(maps)),
            nn.Dropout(params["dropout"]),
        )
        self.lstm = nn.LSTM(maps, params["width"], batch_first=True)
        self.head = nn.Linear(params["width"], outputs)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        amplitudes = self.convolutions(x[:, None])
        with full_precision(x):  # A recurrence adds up its rounding errors.
            states, _ = self.lstm(at_least_float32(amplitudes).mT)
            return self.head(states.mean(dim=1))  # At rest no moment of a window matters more than another.


class CNNLSTM(Net):
    input = "signal"
    defaults: ClassVar = {**TRAINING_DEFAULTS, "filters": 8, "width": 32, "dropout": 0.25}
    rules: ClassVar = {"filters": integer(1), "width": integer(1), "dropout": BELOW_ONE}
    space: ClassVar = SIGNAL_SPACE
    smallest: ClassVar = {"filters": 2, "width": 8, "max_epochs": 2}
    cost = 30.0
    min_samples = 2 * _POOL

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        return _Network(self.params, shape[0], outputs)
