"""The interface of every `Model` and fitted `Step`, the `Samples` that they are given, and the `Context` of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from gadray.job.values import Dimension

Rows = NDArray[np.intp]
"""Indices along one axis of an array."""


class DeviceError(RuntimeError):
    """The GPU cannot be used, or has failed in a way that leaves this process unable to use it again."""


class EpochReader(Protocol):
    """A lazy array (window, channel, sample) in microvolts. Indexing reads only the windows asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any) -> NDArray[np.float32]: ...


@dataclass(frozen=True)
class EpochSubset:
    """A lazy view of some of an `EpochReader`'s windows."""

    reader: EpochReader
    rows: Rows

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.reader.shape[1:])

    def __getitem__(self, rows: Any) -> NDArray[np.float32]:
        return self.reader[self.rows[rows]]


@dataclass(frozen=True)
class Samples:
    """The data that a model is fitted on or predicts for, with one row per window.

    Attributes
    ----------
    x : ndarray or lazy array
        Its form follows the model's `input`. For "features" it is (window, feature), and for "covariance"
        (window, band, channel, channel). For "signal" it is a lazy array (window, channel, sample) in
        microvolts: it has a `shape`, and `x[rows]` reads those windows. For "recording" there is one row per
        recording instead, in a structured array with a field for each feature.
    subject : ndarray of int
        The subject of each window. Windows with the same number come from the same person.
    recording : ndarray of int
        The recording of each window.
    y : ndarray or None
        The target of each window: a continuous value, or a class number from 0. None in `Model.predict`.
    covariates : mapping of str to ndarray
        Each window's values in the columns of `evaluation.adjust_for` and `evaluation.harmonize`: numbers with
        NaN where one is missing, or text with "".
    family : ndarray of int or None
        With `evaluation.keep_together`, a number that each window shares with those of its subject's relatives.
    peaks : ndarray of object or None
        For the feature `microstates`, what its fitted step needs of each window's recording.

    Examples
    --------
    >>> import numpy as np
    >>> from gadray import Samples
    >>> subject = np.array([0, 0, 1, 1])
    >>> samples = Samples(np.zeros((4, 3)), subject, recording=subject, y=np.array([0, 0, 1, 1]))
    >>> len(samples.take(np.flatnonzero(samples.subject == 1)))
    2
    """

    x: Any
    subject: NDArray[np.int64]
    recording: NDArray[np.int64]
    y: NDArray[Any] | None = None
    covariates: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    family: NDArray[np.int64] | None = None
    peaks: NDArray[np.object_] | None = None

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def labels(self) -> NDArray[Any]:
        """`y`, or a ValueError if there is none."""
        if self.y is None:
            raise ValueError("these samples carry no labels")
        return self.y

    @property
    def kept_together(self) -> NDArray[np.int64]:
        """What any split inside a fit must keep on one side: each window's family, or else its subject."""
        return self.subject if self.family is None else self.family

    def take(self, rows: Rows) -> Samples:
        """Return the windows with these indices. A lazy `x` stays lazy."""
        x = self.x[rows] if isinstance(self.x, np.ndarray) else EpochSubset(self.x, rows)
        y = None if self.y is None else self.y[rows]
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        family = None if self.family is None else self.family[rows]
        peaks = None if self.peaks is None else self.peaks[rows]
        return Samples(x, self.subject[rows], self.recording[rows], y, covariates, family, peaks)

    def unlabelled(self) -> Samples:
        """Return the same windows without `y`."""
        return replace(self, y=None)


class Checkpoint(Protocol):
    """Storage for the state of one long fit, so that another worker can resume it."""

    interval_s: float

    def load(self) -> bytes | None: ...

    def save(self, state: bytes) -> None: ...


@dataclass(frozen=True)
class Context:
    """The settings of one fit that are not hyperparameters: the task, the seed and the hardware.

    Attributes
    ----------
    classes : int
        The number of classes in the cohort, or 0 for a continuous target. The training data may lack a class.
    by_subject : bool
        True under the subject split, where every split inside the fit (early stopping, bagging, calibration)
        must keep each subject's windows together.
    seed : int
        The seed for everything random in the fit.
    threads : int
        The number of CPU threads that the fit may use.
    device : str
        "cpu" or "cuda".
    rate_hz : float
        The sampling rate of the signal.
    rounds : int or None
        If given, train on all the data for this many boosting rounds or epochs. If None, use early stopping.
    checkpoint : object or None
        Storage for resuming a long fit. Call `save(state)` with bytes every `interval_s` seconds; `load()`
        returns the last state saved, or None.
    cache : dict
        Shared by all trials of a search that train on the same rows. Keep work here that does not depend on
        the hyperparameters.
    balanced : bool
        True under `target.decision: balanced`. gadray then corrects the model's probabilities for the class
        proportions, so a model need not act on it.
    per_recording : bool
        True under `target.per: recording`, where the recordings of one subject may have different labels.
    adjust_for : tuple of str
        The covariates to regress out of the features. gadray does that before `fit` and `predict`.
    harmonize : str or None
        The column that names the site, whose effect gadray likewise removes.
    gpu_share : float
        The fraction of the GPU that is reserved for this fit.
    target_range : tuple of float or None
        The ends of the target's scale, from `target.range`. gadray keeps predictions within them.

    Examples
    --------
    >>> from gadray import Context
    >>> Context(classes=2, seed=7).by_subject
    True
    """

    classes: int = 0
    by_subject: bool = True
    seed: int = 0
    threads: int = 1
    device: str = "cpu"
    rate_hz: float = 125.0
    rounds: int | None = None
    checkpoint: Checkpoint | None = None
    cache: dict[str, Any] = field(default_factory=dict)
    balanced: bool = False
    per_recording: bool = False
    adjust_for: tuple[str, ...] = ()
    harmonize: str | None = None
    gpu_share: float = 1.0
    target_range: tuple[float, float] | None = None


class Step(ABC):
    """The base class of whatever is learnt from the training data and applied before a model.

    A new instance is made for each fit, in every inner and outer fold, so it never learns from the rows that it is
    tested on. A subclass defines `fit` and `transform`. With `save` and `load` it can be exported.

    Parameters
    ----------
    params : mapping
        Its options from the job. Those left out take their values from `defaults`.
    context : Context
        The task, the seed and the hardware.

    Attributes
    ----------
    defaults : mapping
        Every option that a job may set, with its default.
    needs_labels : bool
        Whether `fit` is given the labels. A step without them keeps the fast permutation test of `multiview`.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}
    needs_labels: ClassVar[bool] = False

    def __init__(self, params: Mapping[str, Any], context: Context) -> None:
        self.params, self.context = {**self.defaults, **params}, context

    @abstractmethod
    def fit(self, samples: Samples) -> None:
        """Learn from the training rows."""

    @abstractmethod
    def transform(self, samples: Samples) -> NDArray[Any]:
        """Return the new `x` of unlabelled rows, without changing the old one. No row may depend on another."""

    def explain(self, importance: NDArray[np.float64]) -> NDArray[np.float64] | None:
        """Return the importance of each column that went in, from that of each that came out.

        The default, None, leaves the model without importance. One that never mixes columns returns its argument.
        """
        return None

    def cautions(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        """Return the flags that a prediction for rows with these covariates should carry."""
        return []

    def save(self) -> dict[str, bytes]:
        """Return the fitted step as {file name: content}, in formats that load without running code."""
        raise ValueError(f"its step {type(self).__name__} defines no save and load")

    def load(self, files: Mapping[str, bytes]) -> None:
        """Restore, in place of `fit`, the state whose `save` gave these files."""
        raise ValueError(f"its step {type(self).__name__} defines no save and load")


def fit_steps(steps: Iterable[Step], train: Samples) -> Samples:
    """Fit each step on the output of those before it, and return the output of the last."""
    for step in steps:
        step.fit(train if step.needs_labels else train.unlabelled())
        train = transformed([step], train)
    return train


def transformed(steps: Iterable[Step], samples: Samples) -> Samples:
    for step in steps:
        x = step.transform(samples.unlabelled())
        if not isinstance(x, np.ndarray) or len(x) != len(samples):
            raise ValueError(f"{type(step).__name__}.transform must return an array with a row for each that it got")
        samples = replace(samples, x=x)
    return samples


class Model(ABC):
    """The base class of every model, built in or plug-in. A new instance is made for each fit.

    A subclass defines `fit` and `predict`. With `explain` it reports feature importance, and with `save` and
    `load` it can be exported.

    Parameters
    ----------
    params : mapping
        The hyperparameters of this fit. Those left out take their values from `defaults`.
    context : Context
        The task, the seed and the hardware.

    Attributes
    ----------
    input : {"features", "covariance", "signal", "recording"}
        What `Samples.x` holds.
    defaults : mapping
        Every hyperparameter that a job may set, with the value that `trials: 0` uses.
    later_defaults : mapping
        Those of `defaults` that were added after a release. At these values they leave the keys of stored fits alone.
    space : mapping
        The default search space, written as in a job file: `{"alpha": {"loguniform": [0.001, 10]}}`.
    smallest : mapping
        The hyperparameters that `--quick` uses in place of the job's own.
    gpu : {"never", "if_asked", "by_default"}
        Whether a fit uses a GPU: never, if the job's `resources` ask for one, or wherever there is one.
    gpu_share : float
        The fraction of a GPU that a fit reserves by default.
    cost : float
        The rough time of a fit relative to LightGBM, on about 100 recordings. The slowest searches are started first,
        and cheap ones share a worker.
    libraries : tuple of str or None
        The installed distributions whose version can change a fit, besides NumPy and SciPy. None stands for all
        that gadray uses.
    differs_on_gpu : bool
        Whether a GPU fits another model than the CPU, beyond rounding.
    adjusts_itself : bool
        True leaves the adjustment out of the default `steps_before`.
    balances_itself : bool
        Whether its probabilities already follow `Context.balanced`, so that gadray corrects nothing.
    validates_itself : bool
        Whether it defines `leave_one_out`, which then replaces the inner folds.
    screening_share : float
        The share of the training windows on which `search.strategy: race` screens a trial.
    rounds : int or None
        Set by `fit`: the number of boosting rounds or epochs that it kept. None if it does not train in rounds.

    Examples
    --------
    >>> import numpy as np
    >>> from gadray import Context, Model, Samples
    >>> class Mean(Model):
    ...     def fit(self, samples):
    ...         self.mean = samples.labels.mean()
    ...
    ...     def predict(self, samples):
    ...         return np.full(len(samples), self.mean)
    >>> subject = np.arange(2)
    >>> samples = Samples(np.zeros((2, 1)), subject, subject, np.array([10.0, 20.0]))
    >>> model = Mean({}, Context())
    >>> model.fit(samples)
    >>> model.predict(samples.unlabelled())
    array([15., 15.])
    """

    input: ClassVar[Literal["features", "covariance", "signal", "recording"]] = "features"
    defaults: ClassVar[Mapping[str, Any]] = {}
    later_defaults: ClassVar[Mapping[str, Any]] = {}
    space: ClassVar[Mapping[str, Dimension]] = {}
    smallest: ClassVar[Mapping[str, Any]] = {}
    gpu: ClassVar[Literal["never", "if_asked", "by_default"]] = "never"
    gpu_share: ClassVar[float] = 1.0
    cost: ClassVar[float] = 1.0
    libraries: ClassVar[tuple[str, ...] | None] = None
    differs_on_gpu: ClassVar[bool] = False
    adjusts_itself: ClassVar[bool] = False
    balances_itself: ClassVar[bool] = False
    validates_itself: ClassVar[bool] = False
    screening_share: ClassVar[float] = 1.0

    def __init__(self, params: Mapping[str, Any], context: Context) -> None:
        self.params = {**self.defaults, **params}
        self.context = context
        self.rounds: int | None = None

    @classmethod
    def steps_before(cls, context: Context) -> list[Step]:
        """Return the steps to fit first. By default, the adjustment for the context's covariates and sites."""
        from gadray.models.adjustment import adjustment_steps  # That module builds on this one.

        return [] if cls.adjusts_itself else [*adjustment_steps(context)]

    @classmethod  # noqa: B027
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        """Raise ValueError, with the cause and the fix, if these hyperparameters cannot work.

        Parameters
        ----------
        params : mapping
            A value for every key of `defaults`.
        shape : tuple of int
            The shape of one window's input.
        rate_hz : float
            The sampling rate.
        """

    @classmethod
    def parameter_names(cls, params: Mapping[str, Any]) -> list[str]:
        """Return the names that a job may set or search, given its fixed `params`. By default, those of `defaults`."""
        return list(cls.defaults)

    @classmethod  # noqa: B027
    def check_task(cls, params: Mapping[str, Any], classifies: bool) -> None:
        """Raise ValueError if these hyperparameters cannot predict this kind of target."""

    @classmethod
    def fallbacks(cls, params: Mapping[str, Any], device: str) -> dict[str, Any]:
        """Return the values that a fit on this machine uses in place of hyperparameters that it cannot follow."""
        return {}

    @classmethod
    def screening_params(cls, params: Mapping[str, Any], share: float) -> dict[str, Any]:
        """Return hyperparameters that fit faster and rank trials alike, for `share` of the training windows."""
        return dict(params)

    @classmethod
    def relative_cost(cls, params: Mapping[str, Any]) -> float:
        """Return a number that grows with the time of a fit. Of trials that score alike, a race takes the cheapest."""
        return 1.0

    @property
    def weighs_classes_equally(self) -> bool:
        """Whether the fit gave every class the same total weight. If not, gadray divides by the class proportions."""
        return False

    @abstractmethod
    def fit(self, samples: Samples) -> None:
        """Learn from labelled training windows."""

    @abstractmethod
    def predict(self, samples: Samples) -> NDArray[np.float64]:
        """Predict the target of unlabelled windows.

        Returns
        -------
        ndarray
            (window,) for a continuous target. For classes, probabilities (window, class) whose rows sum to 1.
        """

    def leave_one_out(self) -> NDArray[np.float64] | None:
        """Return, after `fit`, each training row's prediction by the model fitted without that row's subject."""
        return None

    def predict_label_sets(
        self, train: Samples, labels: NDArray[Any], test: Samples
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """Fit many sets of labels at once, which makes the permutation test fast.

        Define it where most of a fit needs no labels. It is used if the model has nothing to search, and its
        probabilities need no correction (`balances_itself`).

        Parameters
        ----------
        train, test : Samples
            Both without labels.
        labels : ndarray
            (training row, set).

        Returns
        -------
        predicted, left_out : ndarray
            What `predict(test)` and `leave_one_out()` would give after a fit on each set, with the sets along the
            second axis.
        """
        return None

    def explain_label_sets(self, labels: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """Measure importance for these sets of labels, after `predict_label_sets`.

        Returns
        -------
        importance, strength : ndarray
            Both (feature, set). The first is what `explain(test)` would give. The second is what the permutation
            test compares between the sets: at best, it does not fall for one feature as others gain.
        """
        return None

    def cautions(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        """Return the flags that a prediction for rows with these covariates should carry."""
        return []

    def contributions(self, samples: Samples, contrast: NDArray[np.float64]) -> NDArray[np.float64] | None:
        """Split the output for one person's rows among the features, for the sheet of `gadray predict`.

        The output is the prediction, or for classes the log-probabilities times `contrast`. The values sum to its
        difference from the output at the average training row. By default, a model on a table is probed instead.
        """
        return None

    def explain(self, samples: Samples) -> NDArray[np.float64] | None:
        """Measure feature importance on labelled test windows.

        Returns
        -------
        ndarray or None
            A non-negative importance for each feature, or None if the model has no such measure.
        """
        return None

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        """Return the name of the method that `explain` uses, such as "shap"."""
        return "importance"

    def save(self) -> dict[str, bytes]:
        """Return the fitted model as {file name: content}, in formats that load without running code."""
        raise ValueError(f"{type(self).__name__} defines no save and load")

    @classmethod
    def load(cls, params: Mapping[str, Any], context: Context, files: Mapping[str, bytes]) -> Self:
        """Return the fitted model whose `save` gave these files."""
        raise ValueError(f"{cls.__name__} defines no save and load")
