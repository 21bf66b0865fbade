"""The state of a training run, and its conversion to and from a checkpoint."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import nn


@dataclass
class TrainingState:
    network: nn.Module
    optimizer: torch.optim.Optimizer
    loss_scaler: torch.amp.GradScaler
    identity: str
    """Identifies the fit by its parameters, seed and data shape. A checkpoint of any other fit is ignored."""
    step: int = 0
    finished: bool = False
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: dict[str, torch.Tensor] = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        numbers = {
            "identity": self.identity,
            "counters": [self.step, self.finished, self.best_epoch, self.best_loss],
            "loss_scaler": self.loss_scaler.state_dict(),
        }
        groups = {"network": self.network.state_dict(), "best": self.best_weights}
        groups |= {f"optimizer{index}": state for index, state in self.optimizer.state_dict()["state"].items()}
        tensors = {f"{group}/{name}": x for group, members in groups.items() for name, x in members.items()}
        tensors["json/numbers"] = torch.tensor(list(json.dumps(numbers).encode()), dtype=torch.uint8)
        return safetensors.torch.save(copy_to_cpu(tensors))

    def resume(self, state: bytes) -> bool:
        """Restore the state from a checkpoint. Return False if that is damaged or belongs to another fit."""
        groups: dict[str, dict[str, Any]] = {}
        try:
            for key, tensor in safetensors.torch.load(state).items():
                group, name = key.split("/")
                groups.setdefault(group, {})[name] = tensor.clone()
            numbers = json.loads(groups.pop("json")["numbers"].numpy().tobytes())
        except (SafetensorError, KeyError, ValueError):
            return False
        if numbers["identity"] != self.identity:
            return False
        self.step, self.finished, self.best_epoch, self.best_loss = numbers["counters"]
        if numbers["loss_scaler"]:
            self.loss_scaler.load_state_dict(numbers["loss_scaler"])
        self.network.load_state_dict(groups.pop("network"))
        self.best_weights = groups.pop("best", {})
        moments = {int(group.removeprefix("optimizer")): members for group, members in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        return True


def copy_to_cpu(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Return separate, contiguous copies: on CUDA an LSTM's weights share a buffer, which safetensors refuses."""
    return {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
