"""Every table of results, declared once: its name, its meaning and its columns.

A declaration in `Results` gives the method that returns the table, its help, its entry in the manual and its file under
``--tables``. The function that computes it is registered in `pipeline/results/statistics.py`.
"""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from gadray.errors import InputError, suggest

TABLES: dict[str, Table] = {}
COMMON_COLUMNS = {
    "model": "a model's label in the job, `baseline`, or `auto`",
    "window": "the window length in seconds, and NaN for `auto`",
    "split": "subject, segment or external",
    "cohort": "the external cohort's name, and empty for the main one",
    "level": "what counts once in a metric: epoch, subject or recording",
    "band": "the frequency band",
    "item": "the channel, or the pair of channels",
    "start": "the window's start in seconds",
    "proba_<class>": "the probability of each class",
    "column_<name>": "each covariate",
    "params": "the hyperparameters, as JSON",
    "ci_low": "the lower end of the 95% interval",
    "ci_high": "its upper end",
    "p_holm": "p after Holm's correction",
}
_FOLD = "model window split repeat fold"
_ESTIMATE = "metric mean ci_low ci_high"
_DIFFERENCE = "statistic effect p q ci_low ci_high p_corrected cluster n paired"
_PREDICTION = "true predicted (proba_<class>)"
_RECORDING = (
    "recording subject status reason target file input_hash key seconds minutes_kept windows_kept windows_dropped "
    "components_removed components channels_repaired repaired flags rate_hz channel_count channel_set year reference "
    "blocks (level) (in_norms) (column_<name>)"
)


class Table:
    """Declares a table, and becomes the method that returns it. Under a name that starts with _, it makes no method.

    `columns` are in their order, with brackets around those that only some runs have. `meanings` explains those
    that neither their name nor `COMMON_COLUMNS` does. `saved` is whether ``--tables`` writes the table as it is.
    """

    def __init__(self, summary: str, columns: str, /, saved: bool = True, **meanings: str) -> None:
        self.summary, self.saved, self.meanings = summary, saved, meanings
        self.columns = [name.strip("()") for name in columns.split()]
        self.required = [name for name in columns.split() if not name.startswith("(")]

    def __set_name__(self, owner: type, attribute: str) -> None:
        name = attribute.lstrip("_")
        TABLES[name] = self

        def method(self: Results, run: str | None = None) -> pd.DataFrame:
            return self._table(name, run)

        method.__name__, method.__qualname__, method.__doc__ = name, f"{owner.__name__}.{name}", self._docstring()
        setattr(owner, attribute, method)

    if TYPE_CHECKING:

        def __call__(self, run: str | None = None) -> pd.DataFrame: ...

    def from_rows(self, rows: Sequence[Mapping[str, Any]] | pd.DataFrame) -> pd.DataFrame:
        """Return the rows with the declared columns, in their order."""
        given = set(rows.columns) if isinstance(rows, pd.DataFrame) else {name for row in rows for name in row}
        return pd.DataFrame(rows, columns=[name for name in self.columns if name in given or name in self.required])

    def describe_columns(self, common: Mapping[str, str]) -> str:
        meanings = {**common, **self.meanings}
        return ", ".join(f"`{name}`" + (f" ({meanings[name]})" if name in meanings else "") for name in self.columns)

    def _docstring(self) -> str:
        columns = textwrap.indent(textwrap.fill(f"Columns: {self.describe_columns(COMMON_COLUMNS)}.", 100), "    ")
        return (
            f"{self.summary}\n\nParameters\n----------\nrun : str, optional\n"
            "    A run's id, or a job's name for its latest run. Default: the run submitted last.\n\n"
            f"Returns\n-------\npandas.DataFrame\n{columns}\n"
        )


class Results(ABC):
    """A run's tables, wherever they are kept. Each is a pandas DataFrame, and empty if the run has no such thing."""

    # fmt: off
    recordings = Table(
        "Each recording's status and signal quality, and how it was acquired.", _RECORDING, saved=False,
        status="ok, skipped or duplicate", components="the independent components that were removed",
        level="which of `within.levels` it belongs to", in_norms="whether it meets `norms.where`",
    )
    external_recordings = Table(
        "The same as `recordings`, for the cohorts in `evaluation.external`.",
        f"{_RECORDING} cohort out_of_distribution unfamiliar", saved=False,
        out_of_distribution="1, 0 or NaN", unfamiliar="the reason for a 1",
    )
    overlaps = Table(
        "The pairs of recordings that share a stretch of signal.",
        "first second seconds offset_s first_subject second_subject", saved=False,
    )
    spectra = Table(
        "The power spectrum of each recording's clean signal.", "recording frequency power", saved=False,
        frequency="Hz", power="uV^2/Hz",
    )
    checks = Table(
        "The run's conclusion and warnings, as sentences.", "check severity message", severity="answer, warning or info"
    )
    results = Table(
        "Every metric of every model, with its 95% interval.",
        "(run) model window split level metric mean std ci_low ci_high fold_std cohort (out_of_distribution) "
        "(interval) (quick) (simulated) (caveat)",
        interval="its method: corrected, corrected across sites, or test set",
        mean="over repeats", std="over repeats", fold_std="the standard deviation over folds",
        out_of_distribution="the share of an external cohort's recordings that are unlike the training data",
    )
    scores = Table(
        "Each metric in each outer fold that is large enough to define it.",
        "model window split level repeat fold metric value cohort",
    )
    predictions = Table(
        "The out-of-fold prediction for each window.", f"{_FOLD} subject recording start {_PREDICTION} cohort",
        saved=False,
    )
    inner_predictions = Table(
        "The best trial's inner cross-validation predictions, for the training subjects of each outer fold.",
        f"{_FOLD} subject (recording) {_PREDICTION}", saved=False,
    )
    fits = Table(
        "Each outer fold's best hyperparameters, and the model that `auto` chose in it.",
        f"{_FOLD} inner_score params rounds n_train n_test node seconds chosen_model chosen_window averaged device",
        saved=False, averaged="the candidates that `auto` used, as JSON",
    )
    trials = Table(
        "Every trial of every hyperparameter search.", f"{_FOLD} trial params score status error seconds node note",
        saved=False,
    )
    comparisons = Table(
        "The tests of each model against the baseline, and of the models against each other.",
        "split level metric model window other other_window difference ci_low ci_high p p_holm better test cohort",
        difference="the gain of model over other", better="the verdict", test="the test that gave p",
    )
    permutations = Table(
        "The label permutation test of each model.",
        "model window split metric observed null_mean permutations p (smallest_p) (label_free_folds)",
        observed="the score on the true labels", null_mean="the mean score on permuted labels",
        smallest_p="the least that p could be, since a permutation that moves no label ties",
        label_free_folds="whether the test drew folds of its own",
    )
    confounds = Table(
        "How well the covariates, and the facts of acquisition, predict the target without any EEG.",
        f"source predictors {_ESTIMATE} p better alone", source="covariates or acquisition",
    )
    confound_tests = Table(
        "How well each single covariate, and each fact of acquisition, predicts the target.",
        f"source predictor {_ESTIMATE} p p_holm associated", source="covariates or acquisition",
    )
    controls = Table(
        "The negative controls: whether something that is not brain goes with the target.",
        "control metric score ci_low ci_high p related measure finding added_p adds",
        control="filter, muscle, eyes or lines", score="from the control's measures alone",
        p="corrected for all measures and controls", measure="the one with the best evidence",
        finding="the related measures, in words", adds="whether `auto` adds to a related control",
    )
    control_measures = Table(
        "What the negative controls measured in each recording.", "recording measure value", saved=False
    )
    band_scores = Table(
        "The headline metric of the job's `multiview` from each frequency band alone.",
        "band low_hz high_hz model metric score ci_low ci_high p better above_model gain gain_low gain_high",
        p="against the baseline, after Holm's correction", above_model="whether it lies above all that the models get",
        gain="over `auto`",
    )
    added_value = Table(
        "What the EEG adds to `evaluation.covariates`.",
        "model window covariates metric covariates_alone combined difference ci_low ci_high p p_holm better "
        "(test)",
        combined="the score of covariates and EEG together", difference="positive if the EEG helps",
    )
    adjustment_checks = Table(
        "Whether the predictions still follow each column of `adjust_for` and `harmonize`.",
        "model covariate p p_holm carried",
    )
    characteristics = Table(
        "The participants' characteristics by group, as in a paper's first table.",
        "cohort variable level group n missing mean sd median q1 q3 count p", level="a categorical variable's value",
    )
    class_metrics = Table(
        "How well `auto` recognises each class.", f"model split cohort class {_ESTIMATE} prevalence",
        metric="sensitivity, specificity, ppv or npv", prevalence="the class's share for which ppv and npv hold",
    )
    class_pairs = Table(
        "How well `auto` tells each two of three or more classes apart.",
        f"model split cohort first second n {_ESTIMATE}", metric="balanced_accuracy or auc",
    )
    calibration = Table(
        "The calibration of `auto`'s predictions.", f"model split cohort class {_ESTIMATE}",
        metric="slope, intercept or, for classes, brier",
    )
    calibration_curve = Table(
        "The points of `auto`'s calibration plot.", "model split cohort class predicted observed n ci_low ci_high"
    )
    decision_curve = Table(
        "`auto`'s net benefit at each threshold probability.",
        "model split cohort class threshold net_benefit treat_all ci_low ci_high prevalence",
        treat_all="the net benefit of treating everybody", prevalence="the class's share for which the curve holds",
    )
    subgroups = Table(
        "`auto`'s metrics within each level of each covariate.",
        f"model split cohort covariate level n {_ESTIMATE} baseline", level="the covariate's value or range",
    )
    sites = Table(
        "`auto`'s metrics at each site of `evaluation.group_by` or `evaluation.harmonize`.",
        f"model split cohort site n {_ESTIMATE} baseline sd", sd="the metric's standard deviation over the sites",
    )
    learning_curve = Table(
        "The headline metric against the number of training subjects, for `evaluation.learning_curve`.",
        f"model window share n_train {_ESTIMATE} gain gain_low gain_high",
        share="of the training subjects", gain="from this share to all of them",
    )
    group_differences = Table(
        "Each feature's test against the target, on subject means.", f"window feature band item {_DIFFERENCE}",
        statistic="F for classes, t for a continuous target", effect="Hedges' g, partial eta squared or partial r",
        q="the false discovery rate within the feature", p_corrected="p after `differences.correction`",
        cluster="its number within the feature, from the largest", n="the independent subjects or families",
        paired="whether classes were compared within people",
    )
    group_contrasts = Table(
        "The same as `group_differences`, for each two of three or more classes.",
        f"window feature band item group reference {_DIFFERENCE}", effect="Hedges' g, group minus reference",
    )
    group_values = Table(
        "Each subject's value in each feature's strongest findings.",
        "window feature band item subject (recording) group target value", saved=False,
        value="in the feature's own unit, not adjusted",
    )
    group_means = Table(
        "Each feature's mean in each group, in the feature's own unit.",
        "window feature band item group n mean sd relative_change", relative_change="from the first group's mean",
    )
    deviations = Table(
        "Each recording's z-scores against the `norms`, from a fit that did not see its subject.",
        "subject recording feature band item z group in_norms flag", saved=False,
        group="the class, or the level of a covariate named group", in_norms="whether it meets `norms.where`",
        flag="why the norms may not hold for it, such as an age outside their range",
    )
    microstates = Table(
        "Each recording's microstate statistics under the whole cohort's maps. A model fits maps of its own.",
        "subject recording item value", saved=False,
        item="a class's coverage, duration or occurrence, or a transition's share",
    )
    microstate_maps = Table(
        "The microstate maps of the whole cohort.", "class item value explained_variance likeness",
        explained_variance="the class's share of the variance at the peaks, averaged over the recordings",
        likeness="the map's correlation with an idealised one of its class",
    )
    variants = Table(
        "The main result of each combination of `vary`. A column for each varied key comes first.",
        "mean ci_low ci_high p p_holm better outcome metric baseline subjects run", p="against the baseline",
        p_holm="corrected across the targets", better="the verdict after that correction",
        outcome="the target", run="the variant's own run, which has all other tables",
    )
    selection_curve = Table(
        "The inner score of joint feature selection at each subset size.", f"{_FOLD} size score chosen"
    )
    _selected = Table("The features that selection kept in each outer fold.", f"{_FOLD} feature band item", saved=False)
    _selected_counts = Table(
        "How many features selection kept.", "model window split by name count available",
        by="feature, band or region", count="the mean per fold", available="the number to choose from",
    )
    _importance = Table(
        "The feature importance of each model that has one, averaged over outer folds.",
        "model window split method feature band item weight chance (null_weight) (p)",
        chance="the weight if all counted alike", null_weight="the mean weight under permuted labels",
        p="against those permutations, corrected for the number of rows",
    )
    # fmt: on

    @abstractmethod
    def _read(self, name: str, run: str | None) -> pd.DataFrame | None:
        """Return a table that the caller may change, or None if the run has none of this name."""

    def _table(self, name: str, run: str | None) -> pd.DataFrame:
        table = self._read(name, run)
        if table is not None:
            return table
        return TABLES[name].from_rows([]) if name in TABLES else pd.DataFrame()

    def table(self, name: str, run: str | None = None) -> pd.DataFrame:
        """Return any table of results by its name.

        Parameters
        ----------
        name : str
            Such as ``"results"`` or ``"group_differences"``.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Examples
        --------
        >>> store.table("results").query("model == 'auto' and level == 'subject'")
        """
        if name not in TABLES:
            raise InputError(f"There is no table '{name}'. {suggest(name, TABLES)}")
        return self._table(name, run)

    def importance(self, by: str | None = None, *, top: int = 20, run: str | None = None) -> pd.DataFrame:
        """Return the feature importance of each model that has one, averaged over outer folds.

        Parameters
        ----------
        by : {"band", "region", "edges"}, optional
            Sum the weights by band or by region, or count the strongest channel pairs that touch each region.
        top : int
            How many of the strongest pairs ``by="edges"`` counts.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, split, method, feature, band, item, weight. With `by`, the sums or counts beside
            their chance levels.

        Examples
        --------
        >>> store.importance(by="band")
        """
        from gadray.stats.importance import summarise

        table = self._table("importance", run)
        return table if by is None else summarise(table, by, top=top)

    def selected(self, by: str | None = None, *, run: str | None = None) -> pd.DataFrame:
        """Return the features that selection kept in each outer fold.

        Parameters
        ----------
        by : {"feature", "band", "region"}, optional
            Count the selected features by family, band or region.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, split, repeat, fold, feature, band, item. With `by`: model, window, split, name,
            count (the mean per fold), available.

        Examples
        --------
        >>> store.selected(by="band")
        """
        if by is None:
            return self._table("selected", run)
        if by not in (choices := ("feature", "band", "region")):
            raise InputError(f"Selected features cannot be counted by '{by}'. {suggest(by, choices)}")
        counts = self._table("selected_counts", run)
        return counts[counts["by"] == by].drop(columns="by").reset_index(drop=True)
