"""The training loop of every net."""

import json
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError
from torch import nn
from torch.nn import functional

from gadray.models.nets.batches import NetScaling, ordered_buffers, read_batches, shuffled_buffers, without_first
from gadray.models.nets.runtime import half_type, seed_torch
from gadray.models.protocol import Context, Rows, Samples
from gadray.models.weights import early_stopping_split, training_weights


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
        except SafetensorError, KeyError, ValueError:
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


_DIVERGED_LOSS = 1e8
"""For scale: chance has a loss of about 1, since a continuous target is standardised."""
_WINDOWS_FOR_STATISTICS = 512


class Network(nn.Module):
    """Maps a batch of standardised windows to (window, output)."""

    def constrain(self) -> None:
        """Apply the net's weight constraints, such as a maximum norm, after an optimizer step."""


class Layers(nn.Sequential, Network):
    """A network that applies its layers in sequence."""


class Training:
    """One fit. Each step depends only on the weights, the optimizer's moments and the step's number."""

    def __init__(
        self,
        network: Network,
        samples: Samples,
        scaling: NetScaling,
        params: Mapping[str, Any],
        context: Context,
        learning_rate: Callable[[float], float],
    ) -> None:
        """`learning_rate` maps the number of epochs done so far, a fractional number, to the rate."""
        self._network, self._samples, self._scaling = network, samples, scaling
        self._params, self._context, self._learning_rate = params, context, learning_rate
        self._device = torch.device(context.device)
        self._half = half_type(params["precision"], self._device)
        self._targets = scaling.targets(samples, context)
        self._weights = torch.tensor(training_weights(samples, context, params["class_weight"]), dtype=torch.float32)
        if context.rounds is None:
            self._rows, self._stopping_rows = early_stopping_split(samples, context)
        else:
            self._rows, self._stopping_rows = np.arange(len(samples)), np.arange(0)
        # Batches differ by at most one window and hold at least two: a small last one would upset batch norm.
        count = len(self._rows)
        self._steps_per_epoch = max(1, min(math.ceil(count / params["batch_size"]), count // 2))
        self._progress = TrainingState(
            network,
            torch.optim.AdamW(network.parameters(), weight_decay=params["weight_decay"], fused=True),
            torch.amp.GradScaler(self._device.type, enabled=self._half == torch.float16),
            identity=repr((sorted(params.items()), context.seed, context.rounds, count, samples.x.shape)),
        )

    def run(self) -> int:
        """Train, leave the network at its best epoch or at `context.rounds`, and return that epoch's number."""
        progress, checkpoint = self._progress, self._context.checkpoint
        state = checkpoint.load() if checkpoint else None
        has_saved = state is not None and progress.resume(state)
        saved_at = time.monotonic()
        while not progress.finished:
            epoch, done = divmod(progress.step, self._steps_per_epoch)
            rng = np.random.default_rng([self._context.seed, epoch, 1])
            buffers = shuffled_buffers(self._samples.x, self._rows, self._steps_per_epoch, rng)
            self._network.train()
            for rows, windows in read_batches(self._samples.x, without_first(buffers, done)):
                self._step(rows, windows)
                if progress.step % self._steps_per_epoch == 0:
                    self._end_epoch(epoch + 1, buffers[0])
                # A long fit also saves its final state, in case the worker dies during the next fold.
                if checkpoint and (
                    time.monotonic() - saved_at >= checkpoint.interval_s or (has_saved and progress.finished)
                ):
                    checkpoint.save(progress.to_bytes())
                    has_saved, saved_at = True, time.monotonic()
        if progress.best_weights:
            self._network.load_state_dict(progress.best_weights)
        self._network.zero_grad()
        self._network.eval()
        return progress.best_epoch

    def _step(self, rows: Rows, windows: NDArray[Any]) -> None:
        progress = self._progress
        progress.optimizer.param_groups[0]["lr"] = self._learning_rate(progress.step / self._steps_per_epoch)
        progress.step += 1
        seed_torch(self._context, progress.step)
        progress.optimizer.zero_grad()
        with torch.autocast(self._device.type, self._half, enabled=self._half is not None):
            outputs = self._outputs(windows)
        loss = self._weighted_losses(outputs.float(), rows).mean()
        self._check_divergence(loss.item())
        progress.loss_scaler.scale(loss).backward()
        progress.loss_scaler.step(progress.optimizer)
        progress.loss_scaler.update()
        with torch.no_grad():
            self._network.constrain()

    @torch.no_grad()
    def _end_epoch(self, epoch: int, batches: list[Rows]) -> None:
        progress, params = self._progress, self._params
        if self._context.rounds is not None:
            progress.best_epoch, progress.finished = epoch, epoch >= self._context.rounds
            if progress.finished:
                self._measure_batch_norms(batches)
                self._check_divergence(self._mean_loss(batches[0]))
            return
        self._measure_batch_norms(batches)
        loss = self._mean_loss(self._stopping_rows)
        self._check_divergence(loss)
        if loss < progress.best_loss:
            progress.best_epoch, progress.best_loss = epoch, loss
            progress.best_weights = copy_to_cpu(self._network.state_dict())
        # On a small cohort `patience` epochs are a few dozen steps, in which a net has not begun to learn.
        started = max(params["min_steps"] / self._steps_per_epoch, params.get("warmup_epochs", 0))
        waited = epoch - max(progress.best_epoch, started)
        progress.finished = waited >= params["patience"] or epoch >= params["max_epochs"]

    def _measure_batch_norms(self, batches: list[Rows]) -> None:
        """Recompute batch norm's statistics for the current weights, without dropout ("precise batch norm").

        The usual running average needs dozens of steps to forget its initial values, and then lags the weights.
        """
        self._network.eval()
        norms = [m for m in self._network.modules() if isinstance(m, nn.BatchNorm1d | nn.BatchNorm2d)]
        if not norms:
            return
        for norm in norms:
            norm.reset_running_stats()
            norm.train()
        first_batches = batches[: math.ceil(_WINDOWS_FOR_STATISTICS / len(batches[0]))]
        for seen, (_, windows) in enumerate(read_batches(self._samples.x, [first_batches]), start=1):
            for norm in norms:
                norm.momentum = 1 / seen
            self._outputs(windows)
        self._network.eval()

    def _mean_loss(self, rows: Rows) -> float:
        batches = read_batches(self._samples.x, ordered_buffers(self._samples.x, rows, self._params["batch_size"]))
        outputs = torch.cat([self._outputs(windows) for _, windows in batches])
        return self._weighted_losses(outputs, rows).sum().item() / self._weights[rows].sum().item()

    def _outputs(self, windows: NDArray[Any]) -> torch.Tensor:
        return self._network(self._scaling.inputs(windows, self._device))

    def _weighted_losses(self, outputs: torch.Tensor, rows: Rows) -> torch.Tensor:
        targets, weights = self._targets[rows].to(self._device), self._weights[rows].to(self._device)
        if self._context.classes:
            return weights * functional.cross_entropy(outputs, targets, reduction="none")
        return weights * functional.mse_loss(outputs[:, 0], targets, reduction="none")

    def _check_divergence(self, loss: float) -> None:
        if not loss < _DIVERGED_LOSS:
            raise FloatingPointError(
                f"training diverged at step {self._progress.step}, with a loss of {loss:.3g}. "
                f"Use a learning_rate under {self._params['learning_rate']:g}"
            )
