"""A multilayer perceptron on features (Luo et al., doi:10.3389/fpsyt.2026.1764932)."""

from typing import ClassVar

from torch import nn

from gadray.models.nets.net import LUO_TRAINING_SPACE, TRAINING_DEFAULTS, Net, choice
from gadray.models.nets.training import Layers, Network
from gadray.models.parameters import BELOW_ONE, integer


class MLP(Net):
    defaults: ClassVar = {
        **TRAINING_DEFAULTS,
        "batch_size": 64,
        "num_layers": 2,
        "width": 128,
        "dropout": 0.0,
    }
    rules: ClassVar = {"num_layers": integer(1, 100), "width": integer(1), "dropout": BELOW_ONE}
    space: ClassVar = {
        "num_layers": choice(1, 2, 3),
        "width": choice(128, 256, 384, 512),
        **LUO_TRAINING_SPACE,
    }
    smallest: ClassVar = {"num_layers": 1, "width": 32, "max_epochs": 5}
    gpu_share = 0.125
    cost = 1.0

    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        layers: list[nn.Module] = []
        inputs, width = shape[0], self.params["width"]
        for _ in range(self.params["num_layers"]):
            layers += [nn.Linear(inputs, width), nn.ReLU(), nn.Dropout(self.params["dropout"])]
            inputs = width
        return Layers(*layers, nn.Linear(width, outputs))
