import numpy as np
import pytest
from sklearn.base import ClassifierMixin

from gadray.export.personal_data import keeps_training_rows
from gadray.models.classic import sklearn_estimator, sklearn_file
from gadray.models.protocol import Context, Samples


@pytest.mark.filterwarnings("ignore")
def test_each_of_scikit_learns_estimators_is_refused_or_admits_the_training_rows_that_it_keeps():
    rng, subject = np.random.default_rng(0), np.arange(46) // 2
    x, holding, admitting = rng.uniform(1, 2, (46, 4)).astype(np.float32), set(), set()
    for name, estimator_class in sklearn_estimator._estimators().items():
        classes = 2 * issubclass(estimator_class, ClassifierMixin)
        params = {"estimator": name} | ({"n_components": 1} if name in ("CCA", "PLSCanonical") else {})
        try:
            sklearn_estimator.SklearnEstimator.check_task(params, bool(classes))
        except ValueError:
            continue
        few = {key: 2 for key in ("n_estimators", "max_iter") if key in estimator_class().get_params()}
        model = sklearn_estimator.SklearnEstimator(params | few, Context(classes))
        model.fit(Samples(x, subject, subject, subject % 2 if classes else subject + 1.0))
        rows = model._scaling.apply(x)
        for part in sklearn_file._parts(model._estimator, set()):
            if isinstance(part, np.ndarray) and part.ndim == 2 and part.dtype.kind == "f" and len(part):
                is_a_row = part.shape[1] == 4 and np.isclose(rows, part[0], atol=1e-4).all(axis=1).any()
                holding |= {name} if is_a_row or len(part) == len(x) else set()
        admitting |= {name} if keeps_training_rows("sklearn", params) else set()
    assert holding == admitting and "KNeighborsClassifier" in holding
