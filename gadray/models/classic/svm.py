"""A support vector machine with an RBF kernel."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.svm import SVC, SVR

from gadray.job.space import Dimension
from gadray.models.classic.scaling import Standardizer
from gadray.models.internal_splits import k_fold
from gadray.models.parameters import POSITIVE, number
from gadray.models.protocol import Samples
from gadray.models.tabular import CLASS_WEIGHT, ThreadLimited, arrays_from_bytes, arrays_to_bytes

_CALIBRATION_FOLDS = 3
_SLOPES = (0.1, 10.0)


class SVM(ThreadLimited):
    """Probabilities come from temperature scaling: a softmax of the margins, with a cross-validated slope.

    libsvm's own Platt scaling splits by window, which puts a subject on both sides. A positive slope without an
    intercept also keeps the SVM's own decision for every window. The slope is bounded: scikit-learn's temperature
    scaling lets it fall to almost 0, where all classes would tie.
    """

    defaults: ClassVar = {"C": 1.0, "gamma": 1.0, "epsilon": 0.1, "class_weight": "none"}
    rules: ClassVar = {"C": POSITIVE, "gamma": POSITIVE, "epsilon": number(0), "class_weight": CLASS_WEIGHT}
    space: ClassVar = {"C": Dimension(loguniform=(0.1, 100)), "gamma": Dimension(loguniform=(0.03, 3))}
    cost = 0.2

    def _fit(self, samples: Samples) -> None:
        self._scaling = Standardizer.fit(samples.x)
        x = self._scaling.apply(samples.x)
        self._svm = self._new_svm(x.shape[1]).fit(x, samples.labels)
        self._slope = self._calibrate(x, samples) if self._classes else 1.0

    def _new_svm(self, features: int) -> SVC | SVR:
        params = self.params
        shared = {"C": params["C"], "gamma": params["gamma"] / features}
        if not self._classes:
            return SVR(epsilon=params["epsilon"], **shared)
        class_weight = None if params["class_weight"] == "none" else "balanced"
        return SVC(class_weight=class_weight, random_state=self.context.seed, **shared)

    def _calibrate(self, x: NDArray[np.float64], samples: Samples) -> float:
        margins, labels = [], []
        for fit_rows, held_rows in k_fold(samples, _CALIBRATION_FOLDS, self.context):
            if len(np.unique(samples.labels[fit_rows])) == self._classes:
                machine = self._new_svm(x.shape[1]).fit(x[fit_rows], samples.labels[fit_rows])
                margins.append(_margins(machine, x[held_rows]))
                labels.append(samples.labels[held_rows])
        if not margins:
            return 1.0
        margin, label = np.concatenate(margins), np.concatenate(labels)

        def log_loss(slope: float) -> float:
            return float(-log_softmax(slope * margin, axis=1)[np.arange(len(label)), label].mean())

        return float(minimize_scalar(log_loss, bounds=_SLOPES, method="bounded").x)

    def _predict(self, samples: Samples) -> NDArray[Any]:
        x = self._scaling.apply(samples.x)
        return softmax(self._slope * _margins(self._svm, x), axis=1) if self._classes else self._svm.predict(x)

    def _save(self) -> dict[str, bytes]:
        import skops.io  # It imports all of scikit-learn, which a search does not need.

        arrays = {"slope": np.array([self._slope]), **self._scaling.arrays()}
        return {"svm.skops": skops.io.dumps(self._svm), "svm.safetensors": arrays_to_bytes(arrays)}

    def _load(self, files: Mapping[str, bytes]) -> None:
        import skops.io

        try:
            machine = skops.io.loads(files["svm.skops"], trusted=[])
        except skops.io.exceptions.UntrustedTypesFoundException as error:
            raise ValueError("svm.skops holds objects that do not belong in a support vector machine") from error
        if type(machine) is not (SVC if self._classes else SVR) or machine.kernel != "rbf":
            raise ValueError("svm.skops holds no RBF support vector machine for this task")
        arrays = arrays_from_bytes(files["svm.safetensors"])
        self._svm, self._scaling, self._slope = machine, Standardizer.from_arrays(arrays), arrays["slope"].item()


def _margins(machine: SVC, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return decision values (window, class). With two classes, scikit-learn gives only the second's."""
    margins = machine.decision_function(x)
    return np.column_stack([np.zeros(len(x)), margins]) if margins.ndim == 1 else margins
