"""A convolutional net along the feature vector (Luo et al., doi:10.3389/fpsyt.2026.1764932)."""

import math
from typing import ClassVar

from torch import nn

from gadray.models.nets.net import LUO_TRAINING_SPACE, TRAINING_DEFAULTS, Net
from gadray.models.nets.training import Layers, Network
from gadray.models.parameters import BELOW_ONE, integer


class CNN1D(Net):
    defaults: ClassVar = {
        **TRAINING_DEFAULTS,
        "batch_size": 64,
        "num_layers": 2,
        "filters": 16,
        "width": 64,
        "dropout": 0.0,
    }
    rules: ClassVar = {
        "num_layers": integer(1, 8),
        "filters": integer(1),
        "width": integer(1),
        "dropout": BELOW_ONE,
    }
    space: ClassVar = LUO_TRAINING_SPACE
    smallest: ClassVar = {"num_layers": 1, "filters": 4, "width": 16, "max_epochs": 5}
    gpu_share = 0.125
    cost = 5.0

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        channels, length, width = 1, shape[0], self.params["width"]
        layers: list[nn.Module] = [nn.Unflatten(1, (1, length))]
        for stage in range(self.params["num_layers"]):
            filters = self.params["filters"] * 2**stage
            # Rounding up keeps an odd last feature, and the single one that a selection may leave.
            layers += [nn.Conv1d(channels, filters, 3, padding=1), nn.MaxPool1d(2, ceil_mode=True), nn.ReLU()]
            channels, length = filters, math.ceil(length / 2)
        layers += [nn.Flatten(), nn.Dropout(self.params["dropout"])]
        layers += [nn.Linear(channels * length, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
        return Layers(*layers, nn.Linear(width, outputs))
