"""Every key of a job file, with its default and its limits."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from gadray.errors import suggest
from gadray.job.path_pattern import checked_pattern
from gadray.job.values import (
    Band,
    Count,
    Dimension,
    Interval,
    Label,
    Number,
    Positive,
    Scalar,
    added_key,
    distinct,
    listed,
)

BROADBAND = "broadband"
BASELINE = "baseline"
AUTO = "auto"
EXTERNAL = "external"
COMMON_CHANNELS = "common"
MOST_VARIANTS = 200
READING_KEYS = {"channels", "rename", "scale", "matrix", "max_seconds", "blocks", "montage"}
"""The data keys that change the signal read from a file. A model file keeps them."""
DEFAULT_CHANNELS = (
    "Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "F7", "F8", "T7", "T8", "P7", "P8",
)  # fmt: skip
REGRESSION_METRICS = ("mae", "rmse", "r2", "pearson")
CLASSIFICATION_METRICS = (
    "accuracy", "balanced_accuracy", "precision", "recall", "specificity",
    "f1", "f1_macro", "gmean_macro", "kappa", "auc",
)  # fmt: skip
LOG_LOSS = "log_loss"  # An objective only: on a small cohort it ranks trials that tie on counts of subjects.

Split = Literal["subject", "segment"]
_Seconds = Annotated[Positive, Field(le=86_400)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, validate_default=True
    )


class Named(Section):
    """A section that may be written as its first key's value alone, as in `models: [lightgbm]`."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {next(iter(cls.model_fields)): value} if isinstance(value, str) else value


class Simulate(Section):
    groups: dict[Label, Annotated[Count, Field(ge=1, le=100_000)]] = Field(default={"HC": 12, "GAD": 12}, min_length=1)
    """Subjects per group: HC, GAD or DD."""
    seconds: _Seconds | dict[Label, _Seconds] = 120
    """Length of each recording, or a length for each group."""
    effect: Annotated[Number, Field(ge=0)] = 1.0
    """Strength of the planted effect. With 0 the labels carry nothing."""
    seed: Annotated[Count, Field(ge=0)] | None = None
    """Draws another cohort. Default: the job's seed."""
    visits: Annotated[Count, Field(ge=1, le=20)] = 1
    """Recordings per subject, each with its own hama."""
    change: Annotated[Number, Field(ge=0, le=1)] = 0.5
    """The mean share by which hama falls from the first visit to the last."""
    age_gap: Annotated[Number, Field(ge=0, le=50)] = 0
    """Years by which patients are older than controls, on average."""
    age_effect: Annotated[Number, Field(ge=0)] | None = None
    """Strength of the pattern that follows age. Default: effect."""
    site_effect: Annotated[Number, Field(ge=0)] = 0
    """Strength of each site's own mark on the signal."""
    site_confound: Annotated[Number, Field(ge=0, le=1)] = 0
    """The share of controls placed at site A, and of patients at site C. The others are spread evenly."""


class Matrix(Section):
    rate: Positive | None = None
    """Sampling rate in Hz. Default: from the file's time column."""
    channels: list[Label] | None = Field(default=None, min_length=2)
    """The name of every channel in the file, in order. Default: from the file's header."""
    layout: Literal["samples_by_channels", "channels_by_samples", "concatenated"] = "samples_by_channels"
    """How the numbers are arranged."""
    variable: str | None = None
    """The variable of a .mat file that holds several matrices."""


class Data(Section):
    path: str | None = None
    """A BIDS root, or a folder of recordings with a table. A path or an s3:// URL."""
    simulate: Simulate | None = None
    """A simulated cohort, instead of path."""
    table: str = "participants.tsv"
    """The participants table, inside path."""
    pattern: Annotated[str, AfterValidator(checked_pattern)] | None = added_key(None)
    """Takes columns from each recording's path, as in "{group}/{subject}.edf". With {subject}, no table is needed."""
    encoding: str | None = None
    """The table's text encoding, when it cannot be detected."""
    id_column: Label = "participant_id"
    """The column that names the subjects."""
    where: dict[Label, Annotated[list[Scalar], listed]] = {}
    """Keeps the rows whose columns hold one of these values."""
    missing: Annotated[list[Scalar], listed] = []
    """Codes in the table that mean "no value", such as 999."""
    task: Label | None = None
    """The BIDS task to use."""
    session: Annotated[list[Label], listed] | None = None
    """The BIDS sessions to use."""
    run: Annotated[list[Label], listed] | None = None
    """The BIDS runs to use."""
    acq: Annotated[list[Label], listed] | None = None
    """The BIDS acquisitions to use, such as closed."""
    blocks: Annotated[list[Label], listed, distinct] | None = Field(default=None, min_length=1)
    """The conditions to keep, by their annotations, markers or events, such as Eyes closed."""
    channels: Annotated[list[Label], listed, distinct] = Field(default=list(DEFAULT_CHANNELS), max_length=512)
    """The electrodes to use, or common for those that the cohort shares."""
    montage: str | None = None
    """A cap that MNE knows, such as GSN-HydroCel-129, whose sensors stand for the nearest electrodes."""
    rename: dict[Label, Label] = {}
    """Labels in the files, mapped to electrode names."""
    scale: Positive = 1.0
    """Multiplies the signal, for files whose unit is wrong."""
    matrix: Matrix | None = None
    """Describes bare matrices in .csv, .txt, .mat and .npy files."""
    max_seconds: Positive | None = None
    """Uses only this many seconds from the start of each recording."""
    max_skipped: Annotated[Number, Field(ge=0, le=1)] = 0.2
    """The run stops before it trains when a larger share of the recordings cannot be used."""

    @property
    def wants_common_channels(self) -> bool:
        """Whether the job says `channels: common`. Planning a run replaces that with the electrodes."""
        return self.channels == [COMMON_CHANNELS]

    @field_validator("channels")
    @classmethod
    def _two_or_common(cls, channels: list[str]) -> list[str]:
        if len(channels) < 2 and channels != [COMMON_CHANNELS]:
            raise ValueError("list at least 2 electrodes, or write common for those that the cohort shares")
        return channels

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is not None and self.simulate is not None:
            raise ValueError("give path or simulate, not both")
        if self.path is None and self.simulate is None:
            raise ValueError("give path (or pass --data DIR), or simulate")
        if self.pattern is not None and self.simulate is not None:
            raise ValueError("a simulated cohort has no files for pattern to match. Remove one of the two")
        return self


class ExternalCohort(Data):
    """The data keys of a cohort that is only tested on. Its electrodes are those of the main cohort."""

    target_column: Label | None = None
    """The target's column in its table. Default: target.column."""
    other_people: bool = False
    """States that its subjects are other people than the main cohort's, even where their ids are equal."""


class Preprocess(Section):
    rate: Annotated[Positive, Field(le=20_000)] = 125
    """The rate in Hz that every recording is resampled to."""
    band: Band = (4, 30)
    """The band-pass in Hz."""
    reference: Literal["keep", "average", "laplacian"] | list[Label] = "keep"
    """keep, average (of the chosen channels), laplacian, or the electrodes whose mean is subtracted, as in [A1, A2]."""
    artifacts: Literal["ica", "iclabel", "none"] = "ica"
    """Removes eye, heart and muscle components of an ICA, found by gadray's rules (ica) or by ICLabel."""
    reject_uv: Literal["auto"] | Positive | None = 300
    """Drops windows above this peak-to-peak amplitude. auto sets it for each recording, and null keeps them."""
    max_bad_channels: Annotated[Count, Field(ge=0)] = 2
    """Interpolates up to this many bad channels. A recording with more is skipped."""

    @field_validator("reference", mode="before")
    @classmethod
    def _method_or_electrodes(cls, value: Any) -> Any:
        methods = ("keep", "average", "laplacian")
        if value in methods:
            return value
        if isinstance(value, str) and re.fullmatch(r"[A-Za-z]{1,3}(\d{1,3}h?|[zZ])", value):
            return [value]
        if not isinstance(value, list | tuple) or not value or not all(type(name) in (str, int) for name in value):
            raise ValueError(
                f"must be keep, average, laplacian or a list of electrodes such as [A1, A2], not {value!r}"
            )
        names = [str(name).strip().casefold() for name in value]
        for name, key in zip(value, names, strict=True):
            if key in methods:
                raise ValueError(f"{name} is no electrode. Write reference: {key}, without brackets")
            if names.count(key) > 1:
                raise ValueError(f"lists {name} twice. Remove one")
        return value


class Windows(Section):
    seconds: Annotated[list[Positive], listed, distinct] = Field(default=[10], min_length=1)
    """The window lengths to compare."""
    overlap: Annotated[Number, Field(ge=0, le=0.95)] = 0.0
    """The share of a window that the next one repeats."""
    store_epochs: Annotated[list[Positive], listed] | bool = Field(default=True, union_mode="left_to_right")
    """Stores band epochs for all lengths, none, or those listed. Those that a model needs are always stored."""
    filter_each: bool = False
    """Cuts first and filters each window into bands, as the papers do."""

    @model_validator(mode="after")
    def _stored_lengths_exist(self) -> Self:
        if isinstance(self.store_epochs, list) and (unknown := set(self.store_epochs) - set(self.seconds)):
            raise ValueError(f"store_epochs lists {min(unknown):g} s, which is not in seconds. Add it there")
        return self


class FeatureEntry(Named):
    """A feature's name and, as further keys, its options."""

    model_config = ConfigDict(extra="allow")
    feature: str
    """The feature's name."""

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class StepEntry(Named):
    """A fitted step's name and, as further keys, its options."""

    model_config = ConfigDict(extra="allow")
    step: str
    """The name under which a plug-in offers it."""


class Target(Section):
    column: Label
    """The table's column to predict."""
    task: Literal["regression", "classification"]
    """regression for a continuous target, or classification."""
    positive: Label | None = None
    """Of two classes, the one that precision, recall and F1 are about."""
    threshold: Number | None = None
    """Splits a continuous column into two classes: below this value, and at or above it."""
    per: Literal["subject", "recording"] = "subject"
    """recording is for a target that changes within a person, between visits or conditions."""
    decision: Literal["balanced", "most_probable"] = "balanced"
    """balanced predicts as if the classes were equally common. most_probable favours the larger class."""
    range: Interval | None = added_key(None)
    """The ends of the scale, such as [0, 56]. Predictions and their intervals stay inside them."""

    @model_validator(mode="after")
    def _options_need_classes(self) -> Self:
        for key in ("positive", "threshold"):
            if self.task == "regression" and getattr(self, key) is not None:
                raise ValueError(f"{key} needs task: classification. Change the task, or remove {key}")
        if self.range and self.task == "classification" and self.threshold is None:
            raise ValueError("range gives the ends of a continuous scale, and classes have none. Remove it")
        if self.range and self.threshold is not None and not self.range[0] < self.threshold <= self.range[1]:
            raise ValueError(f"threshold {self.threshold:g} leaves all of range in one class. Correct one of the two")
        return self


class Within(Section):
    column: Label | None = None
    """The column that tells a person's recordings apart, such as visit. Left out, the levels are blocks of a file."""
    levels: Annotated[list[Label], listed, distinct] = Field(min_length=2)
    """Its values, in order, such as [pre, post]."""
    use: Literal["change", "views", "transfer", "condition"]
    """change is the last level less the first, and views all side by side. transfer fits on the first level and tests
    on the others. With condition, the level is the target."""

    @property
    def combines(self) -> bool:
        """Whether a model's input is made from several recordings."""
        return self.use in ("change", "views")

    @property
    def used_levels(self) -> list[str]:
        return [self.levels[0], self.levels[-1]] if self.use == "change" else self.levels


class Select(Named):
    method: Literal["none", "anova", "joint"]
    """How features are selected, on training data only."""
    repeats: Annotated[Count, Field(ge=1)] = 2
    """joint: repeats of the k-fold in which the boosters rank the features."""
    folds: Annotated[Count, Field(ge=2)] = 5
    """joint: folds of that k-fold."""
    sizes: Annotated[list[Annotated[Count, Field(ge=1)]], listed] = Field(default=[30, 60, 120, 240], min_length=1)
    """joint: the subset sizes to compare."""
    band: Label | None = None
    """Selects among all the model's features, then keeps only those selected in this band."""


class Resources(Section):
    cpu: Annotated[Count, Field(ge=1)] = 1
    """Cores, and so threads, for each fit."""
    gpu: Annotated[Number, Field(ge=0, le=1)] | None = None
    """The share of a GPU for each fit. Default: nets take one where there is one."""


class ModelEntry(Named):
    model: str
    """The model family."""
    name: Label | None = None
    """Its label in results. Default: the model."""
    features: Annotated[list[FeatureEntry], listed] | None = Field(default=None, min_length=1)
    """Its features. Default: the job's."""
    bands: Annotated[list[Label], listed, distinct] | None = Field(default=None, min_length=1)
    """Its bands. Default: all; for nets on the signal, broadband."""
    windows: Annotated[list[Positive], listed, distinct] | None = Field(default=None, min_length=1)
    """Its window lengths. Default: all of the job's."""
    select: Select | None = None
    """Feature selection: anova or joint."""
    steps: Annotated[list[StepEntry], listed] = added_key([])
    """Fitted steps from plug-ins, applied in this order after adjustment and selection."""
    trials: Annotated[Count, Field(ge=0)] | None = None
    """Trials per search. Default: search.trials."""
    params: dict[str, Any] = {}
    """Fixed values, taken out of the search."""
    space: dict[str, Dimension] = {}
    """Ranges that replace or add to the model's search space."""
    resources: Resources = Resources()
    """The cores and the share of a GPU for each fit."""

    @field_validator("select")
    @classmethod
    def _none_is_absent(cls, select: Select | None) -> Select | None:
        return None if select and select.method == "none" else select

    @model_validator(mode="after")
    def _fixed_or_searched(self) -> Self:
        if both := sorted(set(self.params) & set(self.space)):
            raise ValueError(f"'{both[0]}' is in both params and space. Keep one")
        return self

    @property
    def label(self) -> str:
        return self.name or self.model


class Search(Section):
    trials: Annotated[Count, Field(ge=0)] = 30
    """TPE trials per outer fold. 0 fits the defaults."""
    inner_folds: Annotated[Count, Field(ge=0)] = 3
    """Folds that score a trial. 1 is a single 75/25 split. 0 spares a single, untuned model its inner fits."""
    objective: str | None = None
    """The metric that the search optimises. Default: mae, or f1_macro for classes."""
    strategy: Literal["tpe", "race"] = "tpe"
    """tpe runs every trial in full. race drops poor trials early, and stops when more would not help."""
    combine: Literal["best", "average"] = "best"
    """Whether auto takes the best model and window length of each fold, or averages the better ones."""


class Evaluation(Section):
    splits: Annotated[list[Split], listed, distinct] = Field(default=["subject"], min_length=1)
    """subject keeps each person on one side. segment splits windows, as the papers do."""
    scheme: Literal["kfold", "holdout", "leave_one_out"] = "kfold"
    """How the outer test sets are drawn."""
    folds: Annotated[Count, Field(ge=2)] = 5
    """Outer folds of kfold."""
    repeats: Annotated[Count, Field(ge=1)] = 3
    """Repeats of the cross-validation with new folds. Leaving one subject or site out runs once."""
    test_size: Annotated[Number, Field(gt=0, lt=1)] = 0.2
    """The share of the data in the test set of holdout."""
    group_by: Label | None = None
    """A column such as site: the subject split leaves out each of its values in turn."""
    covariates: Annotated[list[Label], listed, distinct] = []
    """Columns such as age, sex and site, to check whether they predict the target by themselves."""
    permutations: Annotated[Count, Field(ge=0)] = 0
    """Label permutations by subject, for a p-value."""
    shuffle_labels: bool = False
    """A negative control: permutes the labels among the subjects."""
    adjust_for: Annotated[list[Label], listed, distinct] = []
    """Columns such as age and sex, which are regressed out of the features."""
    harmonize: Label | None = None
    """A column such as site, whose effect on the features is removed."""
    learning_curve: Annotated[list[Annotated[Number, Field(gt=0, lt=1)]], listed, distinct] = []
    """Shares of the training subjects on which the models are also fitted."""
    external: dict[Label, ExternalCohort] = {}
    """Other cohorts by name, on which the models fitted to the whole main cohort are tested."""
    keep_together: Label | None = added_key(None)
    """A column such as family_id. Subjects with one value share a fold, and their labels are permuted as one."""
    controls: bool = added_key(True)
    """Tests whether filter settings, muscle, eyes or line noise predict the target by themselves."""
    describe: Annotated[list[Label], listed, distinct] = added_key([])
    """Columns such as mmse, for the report's table of participants alone."""
    prevalence: Annotated[Number, Field(gt=0, lt=1)] | None = added_key(None)
    """The share of the positive class where the model would be used, for predictive values and net benefit."""

    @model_validator(mode="after")
    def _schemes_fit_splits(self) -> Self:
        if self.scheme == "leave_one_out" and "segment" in self.splits:
            raise ValueError("leave_one_out leaves out subjects, so it has no segment split. Set splits: [subject]")
        if self.group_by and (self.scheme != "kfold" or "subject" not in self.splits):
            raise ValueError("group_by replaces the folds of the subject split. List that split and remove scheme")
        if self.learning_curve and "subject" not in self.splits:
            raise ValueError("learning_curve leaves out training subjects, so it needs subject in splits")
        if self.keep_together and "subject" not in self.splits:
            raise ValueError("keep_together keeps subjects in one fold, so it needs subject in splits")
        if self.harmonize in self.adjust_for:
            raise ValueError(f"{self.harmonize} is in both adjust_for and harmonize. Keep one")
        return self

    @property
    def adjusted_columns(self) -> list[str]:
        """The table's columns that a fit needs: those of adjust_for and harmonize."""
        return [*self.adjust_for, *filter(None, [self.harmonize])]

    @property
    def columns(self) -> list[str]:
        """The columns that may explain the target: the covariates, group_by, and those that a fit needs."""
        return list(dict.fromkeys([*self.covariates, *filter(None, [self.group_by]), *self.adjusted_columns]))

    @property
    def table_columns(self) -> list[str]:
        """Every column of the table that the evaluation names: `columns`, keep_together and describe."""
        return list(dict.fromkeys([*self.columns, *filter(None, [self.keep_together]), *self.describe]))

    @property
    def headline_split(self) -> Split:
        return "subject" if "subject" in self.splits else "segment"


class Differences(Section):
    correction: Literal["fdr", "max_t", "cluster"] = "fdr"
    """The correction for a feature's many tests. cluster joins neighbouring electrodes and bands."""


class Norms(Section):
    where: dict[Label, Annotated[list[Scalar], listed]] = Field(min_length=1)
    """The reference group: the rows whose columns hold one of these values, as in {group: HC}."""
    covariates: Annotated[list[Label], listed, distinct] = []
    """Columns such as age and sex, on which the norms may depend."""

    @property
    def fewest_subjects(self) -> int:
        return 10 + 2 * len(self.covariates)


class Job(Section):
    """A gadray job file."""

    name: Label = Field(default="job", min_length=1, max_length=100)
    """The run's name. Default: the file's stem."""
    seed: Annotated[Count, Field(ge=0)] = 0
    """Seeds every random choice."""
    store: str = "gadray.zarr"
    """A path or an s3:// URL. Default: gadray.zarr in the working directory."""
    quick: bool = False
    """Shrinks the job to a smoke test, as --quick does."""
    data: Data
    """The cohort."""
    preprocess: Preprocess = Preprocess()
    """Cleaning of each recording."""
    bands: dict[Label, Band] = Field(
        default={"theta": (4, 8), "alpha1": (8, 10), "alpha2": (10, 13), "beta": (13, 30)}, min_length=1
    )
    """Frequency bands in Hz, inside preprocess.band."""
    windows: Windows = Windows()
    """How recordings are cut."""
    features: Annotated[list[FeatureEntry], listed] = [FeatureEntry(feature="pli")]
    """What is computed for each window."""
    target: Target | None = None
    """What the models predict."""
    within: Within | None = added_key(None)
    """Several recordings of each person, such as before and after treatment, and how to use them."""
    models: Annotated[list[ModelEntry], listed] = []
    """The models to compare. baseline is always added."""
    search: Search = Search()
    """The search inside each outer fold."""
    evaluation: Evaluation = Evaluation()
    """The outer cross-validation and its checks."""
    differences: Differences = added_key(Differences())
    """The tests of each feature against the target."""
    norms: Norms | None = added_key(None)
    """Each feature's distribution in a reference group, against which everybody gets z-scores."""
    vary: dict[str, Annotated[list[Any], Field(min_length=1), distinct]] = added_key({})
    """Job keys, each with a list of values. A submission runs every combination."""

    @property
    def objective(self) -> str:
        return self.search.objective or ("f1_macro" if self.classifies else "mae")

    @property
    def classifies(self) -> bool:
        return self.target is not None and self.target.task == "classification"

    @property
    def per_recording(self) -> bool:
        """Whether each recording has a target of its own, and is scored by itself."""
        if self.target is None or (self.within and self.within.combines):
            return False
        return self.target.per == "recording" or self.uses("condition")

    def uses(self, design: str) -> bool:
        """Return whether this is the job's within.use."""
        return self.within is not None and self.within.use == design

    @property
    def predicts_change(self) -> bool:
        """Whether the target is itself a change: a score's last level less its first."""
        return self.uses("change") and self.target is not None and self.target.per == "recording"

    @property
    def balanced(self) -> bool:
        """Whether classes are predicted as if they were equally common."""
        return self.classifies and self.target is not None and self.target.decision == "balanced"

    @property
    def outcome(self) -> str:
        """What is predicted, in words: the target's column, or the change in it. Empty without a target."""
        if self.target is None:
            return ""
        return f"change in {self.target.column}" if self.predicts_change else self.target.column

    @property
    def table_columns(self) -> list[str]:
        """The table's columns that are kept with each recording."""
        return list(dict.fromkeys([*self.evaluation.table_columns, *(self.norms.covariates if self.norms else [])]))

    @property
    def band_edges(self) -> dict[str, tuple[float, float]]:
        """The job's bands, then broadband."""
        return {**self.bands, BROADBAND: self.preprocess.band}

    @property
    def all_features(self) -> list[FeatureEntry]:
        """The job's features, then its models' own."""
        return [*self.features, *(feature for entry in self.models for feature in entry.features or [])]

    def windows_of(self, entry: ModelEntry) -> list[float]:
        return [seconds for seconds in self.windows.seconds if entry.windows is None or seconds in entry.windows]

    @model_validator(mode="after")
    def _bands_fit(self) -> Self:
        if BROADBAND in self.bands:
            raise ValueError("bands: the name broadband is reserved for preprocess.band. Choose another")
        low, high = self.preprocess.band
        if high >= self.preprocess.rate / 2:
            raise ValueError(
                f"preprocess.band reaches {high:g} Hz, but the Nyquist frequency at preprocess.rate is "
                f"{self.preprocess.rate / 2:g} Hz. Lower the band or raise the rate"
            )
        for name, (start, stop) in self.bands.items():
            if start < low or stop > high:
                nyquist = ", and past the Nyquist frequency" if stop >= self.preprocess.rate / 2 else ""
                raise ValueError(
                    f"bands.{name} ({start:g}-{stop:g} Hz) reaches outside preprocess.band "
                    f"({low:g}-{high:g} Hz){nyquist}. Narrow it, or widen preprocess.band"
                )
        return self

    @model_validator(mode="after")
    def _evaluation_fits(self) -> Self:
        settings = self.evaluation
        if self.norms and not self.features:
            raise ValueError("norms are those of the job's features, and it lists none. Add one, such as power_share")
        for key in ("adjust_for", "harmonize", "learning_curve", "external"):
            if getattr(settings, key) and not self.models:
                raise ValueError(f"evaluation.{key} needs a target and models. Add them, or remove the key")
        if self.target and self.target.column.casefold() in map(str.casefold, settings.adjusted_columns):
            raise ValueError(
                f"evaluation: {self.target.column} is the target, so adjusting for it would give a model the test "
                "labels. Remove it from adjust_for and harmonize"
            )
        if self.target and self.target.column.casefold() == (settings.keep_together or "").casefold():
            raise ValueError(
                f"evaluation.keep_together: {self.target.column} is the target, so no fold could learn the values "
                "that it is tested on. Name a column such as family_id"
            )
        if settings.prevalence is not None and not self.classifies:
            raise ValueError("evaluation.prevalence needs a target with task: classification. Remove the key")
        for name, cohort in settings.external.items():
            if cohort.channels not in (list(DEFAULT_CHANNELS), self.data.channels):
                raise ValueError(
                    f"evaluation.external.{name}.channels: a model needs the electrodes that it was trained on. "
                    "Remove the key, and use rename or montage if the labels differ"
                )
        return self

    @model_validator(mode="after")
    def _variants_fit(self) -> Self:
        if self.vary and not any(entry.model != BASELINE for entry in self.models):
            raise ValueError("vary compares the results of models. Add a target and models, or remove the key")
        for key in self.vary:
            if key.partition(".")[0] in ("name", "store", "quick", "vary"):
                raise ValueError(f"vary: all variants share one {key.partition('.')[0]}. Remove {key}")
            if inner := [other for other in self.vary if other.startswith(f"{key}.")]:
                raise ValueError(f"vary: {inner[0]} is a part of {key}. Keep one of the two")
        if (count := math.prod(map(len, self.vary.values()))) > MOST_VARIANTS:
            raise ValueError(
                f"vary gives {count:,} combinations, and a submission takes {MOST_VARIANTS}. Drop a key or some values"
            )
        return self

    @model_validator(mode="after")
    def _within_fits(self) -> Self:
        within, target = self.within, self.target
        if within is None:
            return self
        if within.column is None and self.data.blocks:
            raise ValueError("within has no column, so its levels are the blocks to use. Remove data.blocks")
        if within.column is None and self.data.simulate:
            raise ValueError(
                "within: a simulated cohort has no blocks. With data.simulate.visits, use column: session_id"
            )
        if within.use != "condition" and "segment" in self.evaluation.splits:
            raise ValueError(f"within.use: {within.use} is about held-out people. Set evaluation.splits: [subject]")
        if target is None:
            return self
        is_level = target.column.casefold() == (within.column or "").casefold()
        if within.use != "condition" and is_level:
            raise ValueError(f"within: {target.column} is the target itself. Set use: condition, or another target")
        if within.use == "condition" and (
            not self.classifies or target.threshold is not None or (within.column and not is_level)
        ):
            raise ValueError(
                f"within.use: condition predicts the level. Set target: {{column: {within.column or 'block'}, "
                "task: classification}"
            )
        if within.use == "condition" and target.positive not in (None, within.levels[-1]):
            raise ValueError("within: the last of the levels is the positive class. Remove target.positive")
        if self.predicts_change and (self.classifies or target.range):
            raise ValueError(
                "within.use: change with target.per: recording predicts the change of a score, which has neither "
                "classes nor the scale's range. Set task: regression without range, or give each person one target"
            )
        return self

    @model_validator(mode="after")
    def _models_fit(self) -> Self:
        if self.models and self.target is None:
            raise ValueError("models need a target. Add one, such as target: {column: hama, task: regression}")
        labels = [entry.label for entry in self.models]
        for entry in self.models:
            if labels.count(entry.label) > 1:
                raise ValueError(f"models: two are called '{entry.label}'. Give each its own name")
            if entry.label == AUTO or (entry.label == BASELINE and entry.model != BASELINE):
                raise ValueError(f"models: the name '{entry.label}' is reserved. Choose another")
            if entry.model == BASELINE and entry.label != BASELINE:
                raise ValueError(f"models: the baseline cannot be called '{entry.label}'. Remove its name")
            if entry.windows and (entry.model == BASELINE or len(self.windows_of(entry)) < len(entry.windows)):
                raise ValueError(
                    f"models: {entry.label}: windows may only narrow windows.seconds, and not for the baseline. "
                    "Add its lengths there, or remove the key"
                )
            selected = [entry.select.band] if entry.select and entry.select.band else []
            for band in [*(entry.bands or []), *selected]:
                if band not in self.band_edges:
                    raise ValueError(f"models: {entry.label} has no band '{band}'. {suggest(band, self.band_edges)}")
        objectives = (*CLASSIFICATION_METRICS, LOG_LOSS) if self.classifies else REGRESSION_METRICS
        if self.target and self.objective not in objectives:
            raise ValueError(
                f"search.objective: '{self.objective}' is no metric for {self.target.task}. "
                f"{suggest(self.objective, objectives)}"
            )
        return self
