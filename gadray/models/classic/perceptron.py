"""Trains one multilayer perceptron as scikit-learn does, with the same random numbers, in a fraction of the time.

All weights lie in one vector, so that Adam updates them in place, in one pass.
"""

import math
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from gadray.numba_kernels import array, kernel

_Floats = NDArray[np.float32]
Layer = tuple[_Floats, _Floats]
"""Weights (input, output) and biases."""

_BATCH_SIZE = 200
_TOLERANCE, _PATIENCE = 1e-4, 10
"""Training ends after more than `_PATIENCE` epochs in a row that did not lower the loss by `_TOLERANCE`."""
_BETA_1, _BETA_2, _EPSILON = np.float32(0.9), np.float32(0.999), np.float32(1e-8)
_NEGLIGIBLE = np.float32(1e-18)
"""Smaller values become 0. Their squares would be subnormal numbers, which many processors handle slowly."""
_VECTOR, _MATRIX = array(numba.float32, 1, written=True), array(numba.float32, 2, written=True)


def train_perceptron(
    x: _Floats,
    targets: _Floats,
    weights: _Floats,
    hidden: tuple[int, ...],
    *,
    classifies: bool,
    alpha: float,
    learning_rate: float,
    max_epochs: int,
    stop_loss: float,
    seed: int,
) -> list[Layer]:
    """Return the layers of a ReLU net, fitted by Adam to `targets` (row, output) with an L2 penalty of `alpha`.

    Two classes have one output, and more have one each. An epoch whose loss, without the penalty, is under
    `stop_loss` is the last.
    """
    random, sizes = np.random.RandomState(seed), (x.shape[1], *hidden, targets.shape[1])
    net, order = _Net(sizes, classifies, alpha, random), np.arange(len(x))
    best, waited = math.inf, 0
    for _ in range(max_epochs):
        order = order[random.permutation(len(x))]
        batches = np.split(order, range(_BATCH_SIZE, len(x), _BATCH_SIZE))
        losses = np.array([net.step(x[rows], targets[rows], weights[rows], learning_rate) for rows in batches])
        error, penalty = np.average(losses, axis=0, weights=[len(rows) for rows in batches])
        if not math.isfinite(error):
            raise FloatingPointError(f"training diverged. Use a learning_rate under {learning_rate:g}")
        waited = waited + 1 if error + penalty > best - _TOLERANCE else 0
        best = min(best, error + penalty)
        if waited > _PATIENCE or error < stop_loss:
            break
    return net.layers


class _Net:
    def __init__(self, sizes: tuple[int, ...], classifies: bool, alpha: float, random: Any) -> None:
        self._classifies, self._alpha, self._steps = classifies, alpha, 0
        self._penalised = sum(inputs * outputs for inputs, outputs in pairwise(sizes))
        self._state = np.zeros((4, self._penalised + sum(sizes[1:])), np.float32)
        """The weights and then the biases; their gradients; and Adam's two moments."""
        self.layers, self._gradients = (self._as_layers(vector, sizes) for vector in self._state[:2])
        for layer in self.layers:
            bound = math.sqrt(6 / sum(layer[0].shape))
            for values in layer:
                values[:] = random.uniform(-bound, bound, values.shape)
        self._activations = [np.empty((_BATCH_SIZE, size), np.float32) for size in sizes[1:-1]]

    def _as_layers(self, vector: _Floats, sizes: tuple[int, ...]) -> list[Layer]:
        shapes = list(pairwise(sizes))
        parts = np.split(vector, np.cumsum([*map(math.prod, shapes), *sizes[1:-1]]))
        return [(parts[n].reshape(shape), parts[len(shapes) + n]) for n, shape in enumerate(shapes)]

    def step(self, x: _Floats, targets: _Floats, weights: _Floats, learning_rate: float) -> tuple[float, float]:
        """Learn from one batch. Return the two parts of its loss before that: the error and the penalty."""
        inputs, total = [x], float(weights.sum())
        for (matrix, biases), buffer in zip(self.layers, self._activations, strict=False):
            inputs.append(np.matmul(inputs[-1], matrix, out=buffer[: len(x)]))
            _add_and_rectify(inputs[-1], biases)
        losses, errors = self._losses(inputs[-1] @ self.layers[-1][0] + self.layers[-1][1], targets)
        errors *= (weights / total)[:, None]
        errors[np.abs(errors) < _NEGLIGIBLE] = 0
        np.sum(errors, axis=0, out=self._gradients[-1][1])
        for number in reversed(range(len(self.layers))):
            np.matmul(inputs[number].T, errors, out=self._gradients[number][0])
            if number:
                errors = errors @ self.layers[number][0].T
                _back_through_rectifier(errors, inputs[number], self._gradients[number - 1][1])
        penalised = self._state[0, : self._penalised]
        penalty = self._alpha / 2 * float(penalised @ penalised) / total
        self._steps += 1
        rate = learning_rate * math.sqrt(1 - 0.999**self._steps) / (1 - 0.9**self._steps)
        _adam(*self._state[:, : self._penalised], self._alpha / total, rate)
        _adam(*self._state[:, self._penalised :], 0, rate)
        return float(weights @ losses) / total, penalty

    def _losses(self, outputs: _Floats, targets: _Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return each row's loss, and its gradient by the outputs."""
        if not self._classifies:
            return np.square(outputs - targets)[:, 0] / 2, outputs - targets
        if targets.shape[1] == 1:
            predicted = expit(outputs)
            of_true_class = np.abs(1 - targets - predicted)[:, 0]
        else:
            predicted = softmax(outputs, axis=1)
            of_true_class = (predicted * targets).sum(axis=1)
        return -np.log(np.maximum(of_true_class, np.finfo(np.float32).eps)), predicted - targets


@kernel(_MATRIX, _VECTOR)
def _add_and_rectify(values: _Floats, biases: _Floats) -> None:
    for row in range(len(values)):
        for unit in range(len(biases)):
            value = values[row, unit] + biases[unit]
            values[row, unit] = value if value > 0 else 0


@kernel(_MATRIX, _MATRIX, _VECTOR)
def _back_through_rectifier(errors: _Floats, activations: _Floats, sums: _Floats) -> None:
    """Set the errors of silent units to 0, and fill `sums` with each unit's summed error."""
    sums[:] = 0
    for row in range(len(errors)):
        for unit in range(len(sums)):
            error = errors[row, unit] if activations[row, unit] > 0 else np.float32(0)
            errors[row, unit] = error
            sums[unit] += error


@kernel(_VECTOR, _VECTOR, _VECTOR, _VECTOR, numba.float32, numba.float32)
def _adam(values: _Floats, gradients: _Floats, means: _Floats, squares: _Floats, decay: Any, rate: Any) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(values)):
        gradient = gradients[i] + decay * values[i]
        gradient = gradient if abs(gradient) > _NEGLIGIBLE else zero
        mean = _BETA_1 * means[i] + (one - _BETA_1) * gradient
        means[i] = mean if abs(mean) > _NEGLIGIBLE else zero
        squares[i] = max(_BETA_2 * squares[i] + (one - _BETA_2) * gradient * gradient, _NEGLIGIBLE * _NEGLIGIBLE)
        values[i] -= rate * means[i] / (np.sqrt(squares[i]) + _EPSILON)
