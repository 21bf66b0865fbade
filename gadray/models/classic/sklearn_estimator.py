"""The model `sklearn`: any classifier or regressor of scikit-learn, chosen by its name."""

import inspect
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import all_estimators, get_tags
from sklearn.utils.validation import has_fit_parameter

from gadray.errors import suggest
from gadray.models.protocol import Samples
from gadray.models.tabular import Standardizer, ThreadLimited, arrays_from_bytes, arrays_to_bytes
from gadray.models.weights import k_fold, relative_weights, training_weights, undersample

_SET_BY_GADRAY = {"random_state": "the job's seed", "n_jobs": "resources.cpu"}
_INTERNAL_FOLDS = 5
REPLACED = {"PassiveAggressiveClassifier": "SGDClassifier", "PassiveAggressiveRegressor": "SGDRegressor"}
"""Estimators that scikit-learn 1.10 removed, with those that now hold their algorithm."""


class SklearnEstimator(ThreadLimited):
    """`estimator` names the class, by default extremely randomised trees. Every other parameter is passed on to it.

    Features are standardised, and the target is left in its own unit.
    """

    defaults: ClassVar = {"estimator": None}
    libraries = ("scikit-learn",)
    standardises_target = False

    @classmethod
    def parameter_names(cls, params: Mapping[str, Any]) -> list[str]:
        names = _estimator_class(params.get("estimator"), classifies=True)().get_params(deep=False)
        return list(dict.fromkeys(["estimator", *names, *(["C"] if str(params.get("estimator")) in REPLACED else [])]))

    @classmethod
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        _estimator_class(params["estimator"], classifies=True)

    @classmethod
    def check_task(cls, params: Mapping[str, Any], classifies: bool) -> None:
        _new_estimator(params, classifies)

    def _fit(self, samples: Samples) -> None:
        context, estimator = self.context, _new_estimator(self.params, self._classes > 0)
        self._scaling = Standardizer.fit(samples, context)
        if get_tags(estimator).input_tags.positive_only:
            self._scaling = Standardizer(np.zeros_like(self._scaling.mean), self._scaling.scale)
        weights = training_weights(samples, context)
        takes_weights = has_fit_parameter(estimator, "sample_weight")
        # Trees that are grown in full all but ignore weights.
        if not takes_weights or getattr(estimator, "max_depth", 0) is None:
            sampled = undersample(relative_weights(weights), context.seed)
            kept = np.flatnonzero(sampled)
            if len(np.unique(samples.labels[kept])) >= max(self._classes, 2):
                samples, weights = samples.take(kept), sampled[kept]
        own = estimator.get_params(deep=False)
        settings: dict[str, Any] = {
            "random_state": context.seed,
            "n_jobs": None if context.threads == 1 else context.threads,
        }
        if "cv" in own:
            settings["cv"] = k_fold(samples, own["cv"] or _INTERNAL_FOLDS, context)
        estimator.set_params(**{name: value for name, value in settings.items() if name in own})
        weighted = {"sample_weight": weights} if takes_weights and np.ptp(weights) > 0 else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", FutureWarning)
            self._estimator = estimator.fit(self._scaling.apply(samples.x), samples.labels, **weighted)

    def _predict(self, samples: Samples) -> NDArray[Any]:
        estimator, x = self._estimator, self._scaling.apply(samples.x)
        if not self._classes:
            return np.ravel(estimator.predict(x))
        if hasattr(estimator, "predict_proba"):
            return np.asarray(estimator.predict_proba(x))
        if hasattr(estimator, "decision_function"):
            margins = estimator.decision_function(x)
            return np.asarray(expit(margins) if margins.ndim == 1 else softmax(margins, axis=1))
        return np.eye(self._classes)[estimator.predict(x)]

    def _save(self) -> dict[str, bytes]:
        from gadray.models.classic import sklearn_file  # It imports all of scikit-learn.

        content = sklearn_file.dumps(self._estimator)
        return {"estimator.skops": content, "scaling.safetensors": arrays_to_bytes(self._scaling.arrays())}

    def _load(self, files: Mapping[str, bytes]) -> None:
        from gadray.models.classic import sklearn_file

        self._scaling = Standardizer.from_arrays(arrays_from_bytes(files["scaling.safetensors"]))
        self._estimator = sklearn_file.loads(files["estimator.skops"], len(self._scaling.mean))
        if type(self._estimator) is not _estimator_class(self.params["estimator"], self._classes > 0):
            raise ValueError("estimator.skops holds another estimator than its parameters name")


@cache
def _estimators() -> dict[str, Any]:
    return dict(all_estimators(["classifier", "regressor"]))


def _estimator_class(name: Any, classifies: bool) -> Any:
    """Look the name up in scikit-learn's own list, so that a job file cannot make gadray import anything else."""
    if name is None:
        name = "ExtraTreesClassifier" if classifies else "ExtraTreesRegressor"
    if not isinstance(name, str) or (name := REPLACED.get(name, name)) not in _estimators():
        raise ValueError(
            f"estimator must name a classifier or regressor of scikit-learn, not {name!r}. "
            f"{suggest(str(name), _estimators())}"
        )
    estimator_class = _estimators()[name]
    parameters = inspect.signature(estimator_class).parameters.values()
    # The estimator of SelfTrainingClassifier has a default, which it cannot work with.
    if name == "SelfTrainingClassifier" or any(p.default is p.empty for p in parameters):
        raise ValueError(f"the estimator {name} wraps other estimators, which a job cannot give it. Write a plug-in")
    return estimator_class


def _new_estimator(params: Mapping[str, Any], classifies: bool) -> Any:
    """Return the unfitted estimator, or raise ValueError if it cannot work with these parameters and this task."""
    given = {name: value for name, value in params.items() if name != "estimator"}
    if str(params["estimator"]) in REPLACED:
        loss = str(given.get("loss", "hinge" if classifies else "epsilon_insensitive"))
        rule = "pa2" if loss.startswith("squared_") else "pa1"
        given |= {"loss": loss.removeprefix("squared_"), "learning_rate": rule, "eta0": given.pop("C", 1.0)}
        given |= {"penalty": None}
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        estimator = _estimator_class(params["estimator"], classifies)()
    name, own = type(estimator).__name__, estimator.get_params(deep=False)
    if is_classifier(estimator) != classifies:
        kind = "classifier" if classifies else "regressor"
        raise ValueError(f"the estimator {name} is no {kind}. Name a {kind}, or change target.task")
    for key in given:
        if key not in own:
            raise ValueError(f"{name} has no parameter '{key}'. {suggest(key, own)}")
        if key in _SET_BY_GADRAY:
            raise ValueError(f"{key} follows {_SET_BY_GADRAY[key]}. Remove it")
    _check_internal_splits(name, given, own)
    # "auto" would split by window on large data, and a search tree is slower than brute force on many features.
    preset = {"early_stopping": False, "algorithm": "brute"}
    estimator.set_params(**{key: value for key, value in preset.items() if own.get(key) == "auto"} | given)
    if hasattr(estimator, "_validate_params"):  # Private. Without it, a wrong value is found by the first fit.
        estimator._validate_params()
    tags = get_tags(estimator)
    if not tags.target_tags.single_output or not tags.input_tags.two_d_array:
        raise ValueError(f"the estimator {name} does not predict one target from a table of features. Name another")
    return estimator


def _check_internal_splits(name: str, given: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Refuse the options with which scikit-learn holds out windows of the subjects that it trains on."""
    options = ["early_stopping", "probability"] + ["n_iter_no_change"] * ("early_stopping" not in own)
    for option in options:
        if given.get(option):
            raise ValueError(f"with {option}, {name} would split each subject's windows inside the fit. Remove it")
    if given.get("cv") is not None and (type(given["cv"]) is not int or given["cv"] < 2):
        raise ValueError(f"cv must be a number of folds from 2, not {given['cv']!r}")
