"""The base class of the neural nets, and their shared training parameters."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import safetensors.numpy
import safetensors.torch
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError

from gadray.job.values import Dimension
from gadray.models.nets.batches import NetScaling, fit_scaling, ordered_buffers, read_batches
from gadray.models.nets.runtime import half_type, seed_torch, torch_session
from gadray.models.nets.training import Network, Training, copy_to_cpu
from gadray.models.parameters import POSITIVE, Rule, check_parameters, integer, number, one_of
from gadray.models.protocol import Context, Model, Rows, Samples
from gadray.models.weights import CLASS_WEIGHT, balances_classes


def choice(*values: Any) -> Dimension:
    return Dimension(choice=list(values))


_LATER_DEFAULTS = {"precision": "auto"}
TRAINING_DEFAULTS: Mapping[str, Any] = {
    **_LATER_DEFAULTS,
    "batch_size": 32,
    "learning_rate": 1e-3,
    "weight_decay": 0.01,
    "max_epochs": 200,
    "patience": 10,
    "min_steps": 50,
    "class_weight": "none",
}
LUO_TRAINING_SPACE = {
    "batch_size": choice(64, 96, 128, 160),
    "learning_rate": Dimension(loguniform=(5e-5, 1e-3)),
}
SIGNAL_SPACE = {
    "dropout": choice(0.25, 0.5),
    "learning_rate": Dimension(loguniform=(3e-4, 3e-3)),
}
_TRAINING_RULES = {
    "batch_size": integer(2),
    "learning_rate": POSITIVE,
    "weight_decay": number(0),
    "max_epochs": integer(1),
    "patience": integer(1),
    "min_steps": integer(0),
    "class_weight": CLASS_WEIGHT,
    "precision": one_of("auto", "bfloat16", "float32"),
}


class Net(Model):
    """A PyTorch model. A subclass defines `build`, its hyperparameters and their rules."""

    gpu = "by_default"
    gpu_share = 0.25
    libraries = ("torch",)
    later_defaults: ClassVar = _LATER_DEFAULTS
    screening_share = 0.25
    rules: ClassVar[Mapping[str, Rule]] = {}
    """The rules for the net's own hyperparameters. Those of training are checked for every net."""
    min_samples: ClassVar[int] = 0
    """The shortest window, in samples, that a net on the signal accepts."""

    network: Network
    _scaling: NetScaling
    _shape: tuple[int, ...]

    @abstractmethod
    def build(self, shape: tuple[int, ...], outputs: int) -> Network:
        """Return an untrained network for windows of this shape."""

    @classmethod
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        check_parameters(params, {**_TRAINING_RULES, **cls.rules})
        fewest = cls.min_samples
        if shape[-1] < fewest:
            raise ValueError(
                f"a window of {shape[-1]} samples is too short for this net, which needs {fewest} "
                f"({np.ceil(100 * fewest / rate_hz) / 100:g} s at {rate_hz:g} Hz). "
                "Raise windows.seconds or preprocess.rate"
            )

    @classmethod
    def fallbacks(cls, params: Mapping[str, Any], device: str) -> dict[str, Any]:
        lacks = params.get("precision") == "bfloat16" and half_type("bfloat16", torch.device(device)) is None
        return {"precision": "float32"} if lacks else {}

    @classmethod
    def screening_params(cls, params: Mapping[str, Any], share: float) -> dict[str, Any]:
        return {**params, "patience": min(params["patience"], 3), "min_steps": params["min_steps"] // 2}

    @property
    def weighs_classes_equally(self) -> bool:
        return balances_classes(self.params["class_weight"], self.context)

    def learning_rate(self, epochs_done: float) -> float:
        """Return the scheduled rate. It must not depend on `context.rounds`: a refit follows the search's schedule."""
        return float(self.params["learning_rate"])

    def fit(self, samples: Samples) -> None:
        self._shape = tuple(samples.x.shape[1:])
        self.check(self.params, self._shape, self.context.rate_hz)
        self._scaling = fit_scaling(samples, self.context)
        with torch_session(self.context):
            self._start_network()
            self.rounds = Training(
                self.network, samples, self._scaling, self.params, self.context, self.learning_rate
            ).run()

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        outputs = torch.empty(len(samples), self.context.classes or 1, dtype=torch.float64)
        with torch_session(self.context), torch.no_grad():
            for rows, x in self.batches(samples):
                outputs[rows] = self.network(x).cpu().double()
        if self.context.classes:
            return outputs.softmax(dim=1).numpy()
        return self._scaling.unstandardise(outputs[:, 0].numpy())

    def batches(self, samples: Samples) -> Iterator[tuple[Rows, torch.Tensor]]:
        """Yield each batch's rows and standardised windows, on the network's device."""
        shape = tuple(samples.x.shape[1:])
        if shape != self._shape:
            raise ValueError(f"the net was fitted on windows of the shape {self._shape}, not {shape}")
        buffers = ordered_buffers(samples.x, np.arange(len(samples)), self.params["batch_size"])
        for rows, windows in read_batches(samples.x, buffers):
            yield rows, self._scaling.inputs(windows, torch.device(self.context.device))

    def save(self) -> dict[str, bytes]:
        fit = {**vars(self._scaling), "shape": np.array(self._shape), "rounds": np.array([self.rounds])}
        return {
            "weights.safetensors": safetensors.torch.save(copy_to_cpu(self.network.state_dict())),
            "fit.safetensors": safetensors.numpy.save(fit),
        }

    @classmethod
    def load(cls, params: Mapping[str, Any], context: Context, files: Mapping[str, bytes]) -> Self:
        model = cls(params, context)
        try:
            fit = safetensors.numpy.load(files["fit.safetensors"])
            model._shape, model.rounds = tuple(fit.pop("shape").tolist()), int(fit.pop("rounds")[0])
            model._scaling = NetScaling(**fit)
            cls.check(model.params, model._shape, context.rate_hz)
            with torch_session(context):
                model._start_network()
                model.network.load_state_dict(safetensors.torch.load(files["weights.safetensors"]))
        except (SafetensorError, LookupError, TypeError, RuntimeError) as error:
            raise ValueError("the net's weights are damaged, or belong to other parameters") from error
        model.network.eval()
        return model

    def _start_network(self) -> None:
        """Initialise the network on the CPU, so that every device starts from the same weights, then move it."""
        seed_torch(self.context, step=0)
        self.network = self.build(self._shape, self.context.classes or 1).to(self.context.device)
