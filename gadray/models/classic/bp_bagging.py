"""Shen's back-propagation (BP) bagging: many small perceptrons, each on a subset of features and subjects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gadray.job.values import Dimension
from gadray.keys import derive_seed
from gadray.models.classic.linear import LinearFit
from gadray.models.parameters import FRACTION, POSITIVE, integer, number
from gadray.models.protocol import Rows, Samples
from gadray.models.tabular import Standardizer, ThreadLimited, arrays_from_bytes, arrays_to_bytes
from gadray.models.weights import CLASS_WEIGHT, hold_out, relative_weights, undersample


class BPBagging(ThreadLimited):
    """Each perceptron trains until its training loss converges, and their probabilities are averaged.

    scikit-learn's own bagging is not used: it samples windows, so every perceptron would see every subject.
    Each perceptron also undersamples the windows of long recordings, and under class weights the larger classes.
    """

    later_defaults: ClassVar = {"stop_loss": 0}
    defaults: ClassVar = {
        **later_defaults,
        "n_estimators": 100,
        "num_layers": 6,
        "width": 100,
        "max_samples": 0.8,
        "max_features": 0.8,
        "learning_rate": 1e-3,
        "alpha": 1e-4,
        "max_epochs": 200,
        "class_weight": "auto",
    }
    rules: ClassVar = {
        "n_estimators": integer(1),
        "num_layers": integer(1),
        "width": integer(1),
        "max_samples": FRACTION,
        "max_features": FRACTION,
        "learning_rate": POSITIVE,
        "alpha": number(0),
        "max_epochs": integer(1),
        "stop_loss": number(0),
        "class_weight": CLASS_WEIGHT,
    }
    space: ClassVar = {
        "learning_rate": Dimension(loguniform=(3e-4, 3e-3)),
        "alpha": Dimension(loguniform=(1e-5, 1)),
    }
    smallest: ClassVar = {"n_estimators": 3, "num_layers": 1, "width": 16, "max_epochs": 20}
    cost = 30.0
    libraries = ("scikit-learn",)

    @classmethod
    def screening_params(cls, params: Mapping[str, Any], share: float) -> dict[str, Any]:
        return {**params, "n_estimators": min(params["n_estimators"], 5)}

    def _fit(self, samples: Samples) -> None:
        self._scaling = Standardizer.fit(samples, self.context)
        x = self._scaling.apply(samples.x).astype(np.float32)
        weights = relative_weights(self._training_weights(samples))
        self._members = [self._fit_member(x, samples, weights, number) for number in range(self.params["n_estimators"])]

    def _fit_member(
        self, x: NDArray[np.float32], samples: Samples, relative: NDArray[np.float64], number: int
    ) -> dict[str, NDArray[Any]]:
        from gadray.models.classic.perceptron import train_perceptron  # Loads Numba, which predicting never needs.

        params = self.params
        seed = derive_seed(self.context.seed, "perceptron", number)
        sampled = undersample(relative, seed)
        rows = self._sample_rows(samples, sampled > 0, seed)
        row_weights = np.maximum(sampled[rows], 1)
        features = max(1, round(params["max_features"] * x.shape[1]))
        columns = np.sort(np.random.default_rng(seed).choice(x.shape[1], features, replace=False))
        labels = samples.labels[rows]
        layers = train_perceptron(
            np.ascontiguousarray(x[np.ix_(rows, columns)]),
            (np.eye(self._classes)[labels] if self._classes > 2 else labels[:, None]).astype(np.float32),
            row_weights.astype(np.float32),
            (params["width"],) * params["num_layers"],
            classifies=self._classes > 0,
            seed=seed,
            **{name: params[name] for name in ("alpha", "learning_rate", "max_epochs", "stop_loss")},
        )
        member: dict[str, NDArray[Any]] = {"columns": columns}
        for layer, (weights, biases) in enumerate(layers):
            member |= {f"weights{layer}": weights, f"biases{layer}": biases}
        return member

    def _sample_rows(self, samples: Samples, allowed: NDArray[np.bool_], seed: int) -> Rows:
        """Return one perceptron's rows: the allowed windows of a stratified sample of units. No class is left out."""
        rows = everything = np.arange(len(samples))
        if self.params["max_samples"] < 1:
            rows, _ = hold_out(samples, 1 - self.params["max_samples"], replace(self.context, seed=seed))
        if allowed[rows].any():
            rows = rows[allowed[rows]]
        if not self._classes:
            return rows
        return np.union1d(rows, everything[~np.isin(samples.labels, samples.labels[rows])])

    def _predict(self, samples: Samples) -> NDArray[Any]:
        x = self._scaling.apply(samples.x)
        return np.asarray(np.mean([self._vote(member, x) for member in self._members], axis=0))

    def _vote(self, member: Mapping[str, NDArray[Any]], x: NDArray[np.float64]) -> NDArray[np.float64]:
        hidden, last = x[:, member["columns"]], self.params["num_layers"]
        for layer in range(last):
            hidden = np.maximum(hidden @ member[f"weights{layer}"] + member[f"biases{layer}"], 0)
        return LinearFit(member[f"weights{last}"].T, member[f"biases{last}"]).predict(hidden, self._classes)

    def _save(self) -> dict[str, bytes]:
        stacked = {name: np.stack([member[name] for member in self._members]) for name in self._members[0]}
        return {
            "scaling.safetensors": arrays_to_bytes(self._scaling.arrays()),
            "perceptrons.safetensors": arrays_to_bytes(stacked),
        }

    def _load(self, files: Mapping[str, bytes]) -> None:
        self._scaling = Standardizer.from_arrays(arrays_from_bytes(files["scaling.safetensors"]))
        stacked = arrays_from_bytes(files["perceptrons.safetensors"])
        self._members = [dict(zip(stacked, arrays, strict=True)) for arrays in zip(*stacked.values(), strict=True)]
