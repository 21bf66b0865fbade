"""Kernel ridge regression on a weighted mean of one kernel for each view, with one row per recording."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gadray.models.adjustment import adjustment_steps
from gadray.models.multiview.kernels import Floats, ViewKernel
from gadray.models.multiview.ridge import PENALTIES, KernelRidge, Readout
from gadray.models.parameters import check_parameters, integer, number, one_of
from gadray.models.protocol import Context, Model, Rows, Samples, Step
from gadray.models.tabular import arrays_from_bytes, arrays_to_bytes
from gadray.models.weights import subject_weights

_RULES = {
    "penalty": one_of("auto") | number(1e-6, 1e6),
    "kernel": one_of("rbf", "linear"),
    "matrix_weight": number(1e-3, 1e3),
    "landmarks": integer(2),
}
_BATCH_LABELS = 2**18
"""How many labels (recordings x sets) are solved for at once."""
_FEATURES_AT_ONCE = 512
"""Their patterns for a hundred sets of labels stay in the processor's cache."""


class Multiview(Model):
    """`kernel` is that of the views that are no matrices. Past `landmarks` recordings, kernels are approximated.

    A view of matrices weighs `matrix_weight` times as much as another. Its kernel spreads its variance over many more
    directions, so at equal weights an uninformative spectrum would drown it.
    """

    input = "recording"
    defaults: ClassVar = {"penalty": "auto", "kernel": "rbf", "matrix_weight": 4, "landmarks": 2000}
    cost = 0.05
    libraries = ()
    balances_itself = validates_itself = True

    @classmethod
    def steps_before(cls, context: Context) -> list[Step]:
        """Return none: each view has steps of its own, since matrices are adjusted in their tangent space."""
        return []

    @classmethod
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        check_parameters(params, _RULES)

    @classmethod
    def describe(cls, params: Mapping[str, Any]) -> str:
        """Return a phrase on the model for the methods paragraph."""
        params = {**cls.defaults, **params}
        penalty = (
            "fits at nine penalties were averaged, weighted by their closed-form leave-one-subject-out error"
            if params["penalty"] == "auto"
            else f"the penalty was {params['penalty']:g}"
        )
        return (
            "kernel ridge regression with one row per recording, on a weighted mean of one kernel for each "
            "standardised feature (for matrices, freed of each recording's gain, linear in the tangent space at the "
            f"training mean and with weight {params['matrix_weight']:g}; for other features "
            f"{'Gaussian' if params['kernel'] == 'rbf' else 'linear'} and with weight 1); {penalty}"
        )

    def fit(self, samples: Samples) -> None:
        ridge, kernel = self._fit_kernels(samples)
        self._readout, left_out = ridge.solve(samples.labels[:, None], self.context.classes, self.context.balanced)
        self._left_out = left_out[:, 0]
        self._landmark_outputs = self._readout.outputs(kernel)[:, 0]

    def _fit_kernels(self, samples: Samples) -> tuple[KernelRidge, Floats]:
        """Do all the work that needs no labels. Return the ridge regression, and the kernel among the landmarks."""
        samples, context = samples.unlabelled(), self.context
        weights = subject_weights(samples, replace(context, by_subject=True))
        landmarks = _landmarks(len(samples), self.params["landmarks"], context.seed)
        self._views: dict[str, ViewKernel] = {}
        kernel = np.zeros((len(samples), len(landmarks)))
        gaussian = self.params["kernel"] == "rbf"
        for name in samples.x.dtype.names:
            view = replace(samples, x=samples.x[name])
            self._views[name], values = ViewKernel.fit(view, weights, landmarks, gaussian, context)
            kernel += self._weight(self._views[name]) * values
        kernel /= sum(map(self._weight, self._views.values()))
        penalties = PENALTIES if self.params["penalty"] == "auto" else [self.params["penalty"]]
        terms = [step.terms_of(samples) for step in next(iter(self._views.values())).steps]
        covariates = np.hstack([np.zeros((len(samples), 1)), *terms])
        ridge = KernelRidge(kernel, landmarks, weights, samples.kept_together, covariates, penalties)
        return ridge, kernel[landmarks]

    def _kernel(self, samples: Samples) -> Floats:
        return self._mean_kernel(self._view_kernels(samples))

    def _view_kernels(self, samples: Samples) -> list[Floats]:
        return [view(replace(samples, x=samples.x[name])) for name, view in self._views.items()]

    def _mean_kernel(self, kernels: list[Floats]) -> Floats:
        """Return the weighted mean of the views' kernels, as (row, landmark)."""
        return np.average(kernels, axis=0, weights=[self._weight(view) for view in self._views.values()])

    def _weight(self, view: ViewKernel) -> float:
        return self.params["matrix_weight"] if view.whitening.size else 1

    def predict(self, samples: Samples) -> Floats:
        return self._readout.predict(self._kernel(samples))[:, 0]

    def leave_one_out(self) -> Floats:
        return self._left_out

    def predict_label_sets(self, train: Samples, labels: NDArray[Any], test: Samples) -> tuple[Floats, Floats]:
        (ridge, among_landmarks), tested = self._fit_kernels(train), self._view_kernels(test)
        self._for_label_sets, kernel = (ridge, among_landmarks, tested), self._mean_kernel(tested)
        predicted, left_out = [], []
        for batch in np.array_split(labels, min(-(-labels.size // _BATCH_LABELS), labels.shape[1]), axis=1):
            readout, inner = ridge.solve(batch, self.context.classes, self.context.balanced)
            predicted.append(readout.predict(kernel))
            left_out.append(inner)
        return np.concatenate(predicted, axis=1), np.concatenate(left_out, axis=1)

    def explain(self, samples: Samples) -> Floats:
        """Return each feature's squared activation pattern: its covariance with the output in the training data.

        Each view's values are scaled to sum to the size of its contribution to the output for these recordings.
        """
        kernels = self._view_kernels(samples)
        return self._importance(self._readout, self._landmark_outputs[:, None], kernels)[:, 0].astype(np.float64)

    def contributions(self, samples: Samples, contrast: Floats) -> Floats:
        coefficients = self._readout.coefficients[:, 0] @ contrast / sum(map(self._weight, self._views.values()))
        return np.concatenate(
            [
                view.contributions(replace(samples, x=samples.x[name]), self._weight(view) * coefficients)
                for name, view in self._views.items()
            ]
        )

    def explain_label_sets(self, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        """A feature's strength is its squared pattern at one penalty, before the output is scaled.

        Scaled, the fit of noise is as large as any, and lies along the directions that most features share.
        """
        (ridge, among_landmarks, tested), classes = self._for_label_sets, self.context.classes
        readout = ridge.solve(labels, classes, self.context.balanced)[0]
        plain = np.tensordot(among_landmarks, ridge.plain_coefficients(labels, classes), 1)
        return self._importance(readout, readout.outputs(among_landmarks), tested), self._patterns(plain)

    def _patterns(self, outputs: Floats) -> NDArray[Any]:
        """Return the squared patterns (feature, set) of all views, from the outputs (landmark, set, output)."""
        centred = np.ascontiguousarray(np.moveaxis(outputs - outputs.mean(axis=0), -1, 0), np.float32)
        views = [view.landmarks for view in self._views.values()]
        patterns, first = np.empty((sum(view.shape[1] for view in views), outputs.shape[1]), np.float32), 0
        for view in views:
            for part in np.split(view.T, range(_FEATURES_AT_ONCE, view.shape[1], _FEATURES_AT_ONCE)):
                np.square(part @ centred).sum(axis=0, out=patterns[first : first + len(part)])
                first += len(part)
        return patterns

    def _importance(self, readout: Readout, outputs: Floats, tested: list[Floats]) -> NDArray[Any]:
        """Return the patterns, scaled by each view's contribution, which comes from its kernel on the test rows."""
        views, importance = self._views.values(), self._patterns(outputs)
        by_view = np.split(importance, np.cumsum([view.landmarks.shape[1] for view in views])[:-1])
        for view, kernel, pattern in zip(views, tested, by_view, strict=True):
            size = self._weight(view) * np.sqrt(np.mean(readout.outputs(kernel - view.centre) ** 2, axis=(0, 2)))
            total = pattern.sum(axis=0, dtype=np.float64)
            pattern *= size / np.where(total > 0, total, 1)
        return importance

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "activation pattern"

    def cautions(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        return [flag for step in next(iter(self._views.values())).steps for flag in step.cautions(covariates)]

    def save(self) -> dict[str, bytes]:
        files = {
            "views.json": json.dumps(list(self._views)).encode(),
            "readout.safetensors": arrays_to_bytes({**vars(self._readout), "landmark_outputs": self._landmark_outputs}),
        }
        for position, view in enumerate(self._views.values()):
            files[f"view{position}.safetensors"] = arrays_to_bytes(view.arrays())
            for step in view.steps:
                files |= {f"view{position}-{name}": content for name, content in step.save().items()}
        return files

    @classmethod
    def load(cls, params: Mapping[str, Any], context: Context, files: Mapping[str, bytes]) -> Self:
        model, arrays = cls(params, context), arrays_from_bytes(files["readout.safetensors"])
        model._landmark_outputs = arrays.pop("landmark_outputs")
        model._readout, model._views = Readout(**arrays), {}
        for position, name in enumerate(json.loads(files["views.json"])):
            steps, view = adjustment_steps(context), f"view{position}"
            for step in steps:
                step.load({file.removeprefix(f"{view}-"): content for file, content in files.items()})
            model._views[name] = ViewKernel.from_arrays(arrays_from_bytes(files[f"{view}.safetensors"]), steps)
        return model


def _landmarks(rows: int, most: int, seed: int) -> Rows:
    return np.arange(rows) if rows <= most else np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
