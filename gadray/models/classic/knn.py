"""k nearest neighbours, by Euclidean distance between standardised features."""

from collections.abc import Mapping
from typing import Any, ClassVar

from numpy.typing import NDArray
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

from gadray.job.space import Dimension
from gadray.models.classic.scaling import Standardizer
from gadray.models.parameters import integer, one_of
from gadray.models.protocol import Samples
from gadray.models.tabular import ThreadLimited, arrays_from_bytes, arrays_to_bytes


class KNN(ThreadLimited):
    defaults: ClassVar = {"n_neighbors": 5, "weights": "uniform"}
    rules: ClassVar = {"n_neighbors": integer(1), "weights": one_of("uniform", "distance")}
    space: ClassVar = {
        "n_neighbors": Dimension(int=(1, 50)),
        "weights": Dimension(choice=["uniform", "distance"]),
    }
    cost = 0.02

    def _fit(self, samples: Samples) -> None:
        self._scaling = Standardizer.fit(samples.x)
        self._x, self._labels = samples.x, samples.labels

    def _predict(self, samples: Samples) -> NDArray[Any]:
        estimator_class = KNeighborsClassifier if self._classes else KNeighborsRegressor
        count = min(self.params["n_neighbors"], len(self._labels))
        model = estimator_class(count, weights=self.params["weights"], algorithm="brute")
        model.fit(self._scaling.apply(self._x), self._labels)
        x = self._scaling.apply(samples.x)
        return model.predict_proba(x) if self._classes else model.predict(x)

    def _save(self) -> dict[str, bytes]:
        return {"knn.safetensors": arrays_to_bytes({"x": self._x, "labels": self._labels, **self._scaling.arrays()})}

    def _load(self, files: Mapping[str, bytes]) -> None:
        arrays = arrays_from_bytes(files["knn.safetensors"])
        self._scaling, self._x, self._labels = Standardizer.from_arrays(arrays), arrays["x"], arrays["labels"]
