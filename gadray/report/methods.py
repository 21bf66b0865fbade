"""The methods section for a manuscript: participants, cleaning, features and models, as the run used them."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from gadray.errors import InputError
from gadray.features.registry import make_feature
from gadray.io.caps import cap_sensors
from gadray.job.schema import BASELINE, BROADBAND, Data, FeatureEntry, Job, ModelEntry, Simulate
from gadray.job.values import Dimension
from gadray.models.inputs import ModelInput, model_input
from gadray.preprocess.steps import Outcome, cleaning_steps
from gadray.printing import counted, feature_name, hertz, listed
from gadray.report.controls import controls_methods
from gadray.report.levels import level_methods, tested_value
from gadray.report.methods_validation import (
    confounds,
    further_analyses,
    group_differences,
    software,
    statistics,
    validation,
)
from gadray.report.norms import norms_methods
from gadray.report.run_tables import RunTables, class_counts, exclusions, where
from gadray.report.sentences import fallbacks
from gadray.stats.metrics import metric_name
from gadray.validation.model_spec import ModelSpec, make_model_spec


def methods_paragraphs(run: RunTables) -> dict[str, str]:
    """Return the paragraphs by their headings."""
    writers = {
        "Participants": participants,
        "Design": level_methods,
        "EEG preprocessing": preprocessing,
        "Features and models" if run.models else "Features": features_and_models,
        "Validation": validation,
        "Statistics": statistics,
        "Confounds": confounds,
        "Negative controls": controls_methods,
        "Further analyses": further_analyses,
        "Group differences" if run.job.classifies else "Single features": _single_features,
        "Norms": norms_methods,
        "Software": software,
    }
    paragraphs = {heading: " ".join(write(run)) for heading, write in writers.items()}
    return {heading: text for heading, text in paragraphs.items() if text}


def participants(run: RunTables) -> Iterator[str]:
    channels, target = run.info.channels, run.job.target
    size = _size(run, run.used, run.info.simulated)
    yield f"We analysed {size}, on {len(channels)} channels ({', '.join(channels)})."
    yield from _cohort(run, run.job.data, run.table("recordings"))
    if target:
        outcome = f"The outcome was {run.job.outcome}"
        outcome += " (on a scale from {:g} to {:g})".format(*target.range) if target.range else ""
        outcome += (
            f", split into values under {target.threshold:g} and the rest" if target.threshold is not None else ""
        )
        outcome += f", with {run.info.classes[1]} as the positive class" if len(run.info.classes) == 2 else ""
        outcome += f", with the classes {listed(run.info.classes)}" if len(run.info.classes) > 2 else ""
        outcome += ", as a continuous value" if not run.info.classes else ""
        yield outcome + (". Each recording had its own outcome." if run.job.per_recording else ".")
    for name, recordings in run.external.items():
        data = run.job.evaluation.external[name]
        column = f", with the outcome in its column {data.target_column}" if data.target_column else ""
        size = _size(run, recordings[recordings["status"] == "ok"], data.simulate is not None)
        yield f"The external cohort {name} had {size}{column}."
        yield from _cohort(run, data, recordings)


def _size(run: RunTables, used: pd.DataFrame, simulated: bool) -> str:
    target = run.job.target
    of = f"with {target.column} " if target and target.threshold is not None else ""  # Such a class is "66 or more".
    counts = listed(f"{count} {of}{name}" for name, count in class_counts(run, used).items())
    counts = f" ({counts})" if counts else ""
    recordings = counted(len(used), "simulated EEG recording" if simulated else "EEG recording")
    subjects = counted(used["subject"].nunique(), "subject")
    return f"{recordings}{counts} of {subjects}" if run.job.per_recording else f"{recordings} of {subjects}{counts}"


def _cohort(run: RunTables, data: Data, recordings: pd.DataFrame) -> Iterator[str]:
    """Yield how one cohort's recordings were chosen and read."""
    if data.simulate:
        seed = run.job.seed if data.simulate.seed is None else data.simulate.seed
        settings = data.simulate.model_dump(exclude={"groups", "seed"}, exclude_defaults=True) | {"seed": seed}
        yield f"They came from gadray's simulator ({', '.join(f'{key} {value}' for key, value in settings.items())})."
        data = _as_simulated(data, data.simulate)
    if data.where:
        conditions = (f"{column} was {' or '.join(map(_value, values))}" for column, values in data.where.items())
        yield f"Only participants whose {listed(conditions)} were included."
    entities = {
        "task": [data.task] if data.task else [],
        "session": data.session,
        "acquisition": data.acq,
        "run": data.run,
    }
    if chosen := listed(f"{entity} {' or '.join(values)}" for entity, values in entities.items() if values):
        yield f"We used the BIDS {chosen}."
    if data.missing:
        yield f"In the participants' table, {listed(map(_value, data.missing))} meant a missing value."
    if reasons := exclusions(recordings):
        counts = [f"{counted(count, 'recording')} {reason}" for reason, count in reasons.items()]
        yield f"We excluded {listed(counts)}."
    if data.blocks:
        yield f"Only the blocks marked {listed(data.blocks)} were used."
    if data.max_seconds:
        yield f"At most the first {data.max_seconds:g} s of each recording were used."
    if data.matrix and data.matrix.rate:
        yield f"Files that held bare matrices were read as sampled at {data.matrix.rate:g} Hz."
    if data.montage:
        yield from _sensors(data.montage, run.info.channels)
    if data.rename:
        yield f"We read {listed(f'the label {label} as {name}' for label, name in data.rename.items())}."
    if data.scale != 1:
        yield f"The files' values were multiplied by {data.scale:g} to correct their unit."


def _sensors(montage: str, channels: Iterable[str]) -> Iterator[str]:
    """Yield which of a cap's numbered sensors stood for each electrode."""
    if pairs := ", ".join(f"{name}: {sensor}" for name, sensor in cap_sensors(montage, channels).items()):
        yield f"Where a file numbered its sensors, those of the {montage} cap stood for the electrodes ({pairs})."


def _as_simulated(data: Data, simulate: Simulate) -> Data:
    """Return the data keys without those that find and read files, which have no effect on a simulated cohort."""
    unused: dict[str, Any] = {"blocks": None, "matrix": None, "montage": None, "rename": {}}
    if simulate.visits == 1:
        unused |= dict.fromkeys(("task", "session", "acq", "run"))
    return data.model_copy(update=unused)


def preprocessing(run: RunTables) -> Iterator[str]:
    settings, used = run.job.preprocess, run.used
    outcome = Outcome(used, int(run.info.algorithms.get("preprocess", 1)))
    for step in cleaning_steps(settings):
        yield from step.describe(outcome)
    windows = run.job.windows
    overlap = f"{windows.overlap:.0%} overlap" if windows.overlap else "no overlap"
    yield f"Recordings were cut into windows of {_lengths(windows.seconds)} with {overlap}."
    if settings.reject_uv == "auto":
        limit = " or a peak-to-peak amplitude above twice the median of the recording's windows"
    else:
        limit = f" or a peak-to-peak amplitude above {settings.reject_uv:g} µV" if settings.reject_uv else ""
    dropped, kept = used["windows_dropped"].sum(), used["windows_kept"].sum()
    minutes = used["minutes_kept"]
    yield (
        f"Windows with a flat channel{limit} were dropped ({dropped / max(dropped + kept, 1):.1%} of all), leaving a "
        f"median of {minutes.median():.1f} min per recording (range {minutes.min():.1f}-{minutes.max():.1f})."
    )


def define_feature(entry: FeatureEntry) -> str:
    """Return a phrase that names the feature's estimator. A plug-in may have none, or may not be installed here."""
    with suppress(InputError):
        if definition := make_feature(entry).describe():
            return definition
    return feature_name(entry.feature) + _options(entry.options)


def in_bands(job: Job, bands: Iterable[str]) -> str:
    """Return "theta (4-8 Hz) and beta (13-30 Hz)"."""
    return listed(f"{band} ({hertz(job.band_edges[band])})" for band in bands)


def _bands(job: Job, bands: Sequence[str]) -> str:
    return f"The {'bands were' if len(bands) > 1 else 'band was'} {in_bands(job, bands)}."


def is_banded(job: Job, entry: FeatureEntry) -> bool:
    """Return whether the feature has a value for each of the job's bands, and not for bins or the whole spectrum."""
    try:
        labels = make_feature(entry).band_labels(job.bands, job.preprocess.band)
    except InputError:
        return True
    return any(label == band or label.startswith(f"{band} ") for band in job.bands for label in labels)


def signal_phrase(job: Job, band: str) -> str:
    kind = "broadband" if band == BROADBAND else f"{band}-band"
    return f"the {kind} signal ({hertz(job.band_edges[band])})"


_WELCH = re.compile(r"Welch's method in each \w+, Hann segments of up to [\d.]+ s")
_FROM_SPECTRA = {
    "absolute_power", "relative_power", "power_share", "asymmetry", "spectrum", "cross_spectrum", "aperiodic",
    "alpha_peak",
}  # fmt: skip
"""The features that need no band-passed signal."""
_LINEAR = "linear regression"
FAMILIES = {
    "lightgbm": "gradient-boosted trees (LightGBM)",
    "xgboost": "gradient-boosted trees (XGBoost)",
    "catboost": "gradient-boosted trees (CatBoost)",
    "ensemble": "a bagged and stacked ensemble of LightGBM, XGBoost and CatBoost",
    "linear": _LINEAR,
    "tangent_space": f"{_LINEAR} in the tangent space at the training data's mean covariance",
    "svm": "a support vector machine with an RBF kernel",
    "random_forest": "a random forest",
    "knn": "k-nearest neighbours",
    "bp_bagging": "bagged multilayer perceptrons",
    "multiview": "kernel ridge regression on the mean of one kernel for each feature",
    "sklearn": "a scikit-learn estimator",
    "mlp": "a multilayer perceptron",
    "cnn1d": "a one-dimensional convolutional network",
    "conv_gmlp": "Conv_gMLP (Luo et al. 2026, doi:10.3389/fpsyt.2026.1764932)",
    "mstcnn": "a multi-scale spatial-temporal convolutional network (Liu et al. 2023, doi:10.3389/fpsyt.2023.1310323)",
    "eegnet": "EEGNet (Lawhern et al. 2018, doi:10.1088/1741-2552/aace8c)",
    "mrcnn": "a multi-resolution convolutional network (Eldele et al. 2021)",
    "cnn_lstm": "a convolutional network followed by an LSTM",
}


@dataclass(frozen=True)
class _Model:
    """A job's model. Its spec and input are None for a plug-in that is not installed here."""

    entry: ModelEntry
    spec: ModelSpec | None
    inputs: ModelInput | None


def features_and_models(run: RunTables) -> Iterator[str]:
    job = run.job
    models = [_resolve(job, entry) for entry in job.models if entry.model != BASELINE]
    if not models:
        yield from _features(job, [(feature, tuple(job.bands)) for feature in job.features])
        return
    inputs = [model.inputs for model in models if model.inputs]
    given = [(feature, each.bands) for each in inputs for feature in each.features]
    yield from _features(job, given, any(each.kind == "signal" and each.bands != (BROADBAND,) for each in inputs))
    definitions = _definitions(feature for feature, _ in given)

    def about(one: str, several: str, describe: Callable[[_Model], str]) -> list[str]:
        """Return a sentence for the models that share each description. A job's only model needs no name."""
        form = one if len(models) == 1 else several
        return [form.format(labels=labels, text=text) for labels, text in _grouped(models, describe)]

    if len(models) > 1:
        yield f"We compared {len(models)} models."
    yield from about("The model was {text}.", "For {labels} we used {text}.", partial(_family, job))
    yield from about("Its input was {text}.", "The input of {labels} was {text}.", partial(_input, job, definitions))
    selected = "were selected on the training data alone, {text}."
    yield from about(f"Features {selected}", f"For {{labels}}, features {selected}", partial(_selection, run))
    fitted = "then passed through {text}, fitted on the training data alone."
    yield from about(f"The input {fitted}", f"For {{labels}}, the input {fitted}", _steps)
    fixed = about("We fixed {text}.", "For {labels} we fixed {text}.", _fixed)
    tuned = about("We tuned {text}.", "For {labels} we tuned {text}.", partial(_tuned, run))
    yield from (*fixed, *tuned, *(message for _, _, message in fallbacks(job, run.table("fits"))))
    changed = fixed or tuned or any(model.entry.params for model in models)
    yield f"All {'other ' if changed else ''}hyperparameters kept gadray's defaults."
    yield from _early_stopping(run, models)
    yield from _search(run, models, bool(tuned))


def _resolve(job: Job, entry: ModelEntry) -> _Model:
    try:
        spec = make_model_spec(job, entry)
        return _Model(entry, spec, model_input(job, entry, spec.estimator_class))
    except InputError, ImportError:
        return _Model(entry, None, None)


def _grouped(models: Iterable[_Model], describe: Callable[[_Model], str]) -> list[tuple[str, str]]:
    """Return ("a, b and c", text) for the models that share each text. An empty text is left out."""
    labels = defaultdict(list)
    for model in models:
        labels[describe(model)].append(model.entry.label)
    return [(listed(names), text) for text, names in labels.items() if text]


def _definitions(features: Iterable[FeatureEntry]) -> list[str]:
    return list(dict.fromkeys(map(define_feature, features)))


def _features(job: Job, given: list[tuple[FeatureEntry, tuple[str, ...]]], band_signal: bool = False) -> Iterator[str]:
    """Yield the definitions of these features, and of the bands in which they were used."""
    definitions = _definitions(feature for feature, _ in given)
    methods = [found[0] for text in definitions if (found := _WELCH.search(text))]
    shared = methods[0] if len(methods) > 1 and len(set(methods)) == 1 else ""
    if shared:
        definitions = [text.replace(f" ({shared})", "").replace(f"({shared}, ", "(") for text in definitions]
    if len(definitions) > 1:
        numbered = (f"({number}) {text}" for number, text in enumerate(definitions, start=1))
        yield f"We computed {len(definitions)} kinds of feature: {'; '.join(numbered)}."
    elif definitions:
        yield f"We computed {definitions[0]}."
    if shared:
        yield f"Their spectra were estimated by {shared.replace(', Hann', ', with Hann')}."
    used = {band for feature, bands in given if is_banded(job, feature) for band in bands}
    if used:
        yield _bands(job, [band for band in job.band_edges if band in used])
    if band_signal or any(feature.feature not in _FROM_SPECTRA for feature, _ in given):
        source = "each window" if job.windows.filter_each else "the continuous recording"
        yield f"Each band's signal was filtered from {source}, with the same kind of filter as above."


def _family(job: Job, model: _Model) -> str:
    if model.spec:
        estimator_class: Any = model.spec.estimator_class
        if not estimator_class.__module__.startswith("gadray."):
            return f"the plug-in {model.entry.model}"
        if hasattr(estimator_class, "describe"):
            return str(estimator_class.describe({**estimator_class.defaults, **model.spec.fixed}))
    family = FAMILIES.get(model.entry.model, f"the plug-in {model.entry.model}")
    return family.replace(_LINEAR, "L2-penalised logistic regression" if job.classifies else "ridge regression")


def _input(job: Job, definitions: Sequence[str], model: _Model) -> str:
    entry, inputs = model.entry, model.inputs
    if inputs is None:
        return "[to be filled in: its package was not installed where this report was made]"
    if inputs.kind == "signal":
        text = signal_phrase(job, inputs.bands[0])
    else:
        numbers = [definitions.index(own) + 1 for own in _definitions(inputs.features)]
        if len(definitions) == 1:
            text = feature_name(inputs.features[0].feature)
        elif len(numbers) == len(definitions):
            text = "all these features"
        else:
            text = f"{'features' if len(numbers) > 1 else 'feature'} {listed(f'({number})' for number in numbers)}"
        if entry.bands:
            text += f" in {in_bands(job, inputs.bands)} only"
        text += ", averaged over each recording" if inputs.kind == "recording" else ""
    lengths = job.windows_of(entry)
    return text if lengths == job.windows.seconds else f"{text}, with windows of {_lengths(lengths)}"


def _lengths(seconds: Iterable[float]) -> str:
    return f"{listed(map(_value, seconds))} s"


def _selection(run: RunTables, model: _Model) -> str:
    if (select := model.entry.select) is None:
        return ""
    if select.method == "anova":
        text = f"by {'ANOVA' if run.info.classes else 'the F-test of their correlation'} (p < 0.05)"
    else:
        text = (
            f"by their SHAP ranks in three boosters over {select.repeats} x {select.folds} folds, keeping the best of "
            f"{listed(select.sizes)} features (Fang et al. 2024, doi:10.3390/brainsci14030245)"
        )
    return text + (f", and only those in {select.band} were then used" if select.band else "")


def _steps(model: _Model) -> str:
    return listed(f"the plug-in step {step.step}{_options(step.model_extra or {})}" for step in model.entry.steps)


def _options(options: Mapping[str, Any]) -> str:
    return f" (with {listed(f'{name} {_value(value)}' for name, value in options.items())})" if options else ""


def _fixed(model: _Model) -> str:
    fixed = model.spec.fixed if model.spec else model.entry.params
    in_words = ("penalty", "kernel", "matrix_weight") if model.entry.model == "multiview" else ()  # In its description.
    return listed(f"{name} at {_value(value)}" for name, value in fixed.items() if name not in in_words)


def _tuned(run: RunTables, model: _Model) -> str:
    """Return the hyperparameters that the stored trials show, with their ranges and the number of trials."""
    trials = where(run.table("trials"), model=model.entry.label)
    if trials.empty:
        return ""
    space = model.spec.space if model.spec else model.entry.space
    tried = json.loads(trials["params"].iloc[0])
    ranges = listed(f"{name} ({_range(space[name])})" for name in space if name in tried)
    counts = trials.groupby(["window", "split", "repeat", "fold"], observed=True).size()
    amount = counted(counts.max(), "trial") if counts.nunique() == 1 else f"{counts.min()} to {counts.max()} trials"
    return f"{ranges or 'its hyperparameters'} in {amount}"


def _range(dimension: Dimension) -> str:
    values = [_value(value) for value in dimension.extremes]
    if dimension.choice:
        return " or ".join(filter(None, [", ".join(values[:-1]), values[-1]]))
    return f"{values[0]} to {values[1]}{', on a log scale' if dimension.loguniform else ''}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{name} {_value(each)}' for name, each in value.items())})"
    return f"{value:.15g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)


def _early_stopping(run: RunTables, models: list[_Model]) -> Iterator[str]:
    """Yield how long the boosters and nets trained, in the folds of the headline split."""
    kept = []
    for model in models:
        rounds = where(run.fits, model=model.entry.label)["rounds"].dropna()
        if len(rounds) and model.spec:
            unit = "epoch" if "max_epochs" in model.spec.estimator_class.defaults else "round"
            kept.append(counted(round(rounds.median()), unit) + f" for {model.entry.label}" * (len(models) > 1))
    if kept:
        yield f"Early stopping, by the loss on a part of the training data, kept a median of {listed(kept)}."


def _search(run: RunTables, models: list[_Model], tuned: bool) -> Iterator[str]:
    job, search = run.job, run.job.search
    candidates = run.candidates
    if tuned:
        racing = ", dropping poor trials early and stopping once more trials no longer helped"
        method = "the tree-structured Parzen estimator (Bergstra et al. 2011)"
        method += racing if search.strategy == "race" else ""
        yield f"Tuning was repeated in each outer fold, with {method}."
    if tuned or candidates > 1:
        inner = "one inner 75/25 split" if search.inner_folds == 1 else f"{search.inner_folds} inner folds"
        closed_form = "closed-form leave-one-subject-out validation"
        how = _grouped(models, lambda m: closed_form if m.spec and m.spec.estimator_class.validates_itself else inner)
        scored = how[0][1] if len(how) == 1 else listed(f"{text} ({labels})" for labels, text in how)
        yield f"Within the training data, candidates were scored by {metric_name(job.objective)} in {scored}."
    if candidates > 1 and search.combine == "average":
        yield (
            "The main result averages, in each outer fold, the models and window lengths whose inner score was "
            "nearer to the best than to chance (ten at most)."
        )
    elif candidates > 1:
        yield "The main result takes, in each outer fold, the model and window length with the best inner score."


def _single_features(run: RunTables) -> Iterator[str]:
    """Yield which features were tested one by one, and how. They need not be those that a model was given."""
    tested = set(run.table("group_differences").get("feature", ()))
    entries = {entry.feature: entry for entry in reversed(run.job.features) if entry.feature in tested}
    if not entries:
        return
    features = list(reversed(entries.values()))
    yield (
        "Apart from any model, we tested single features in each band and at each electrode or connection: "
        f"{'; '.join(_definitions(features))}."
    )
    if any(is_banded(run.job, feature) for feature in features):
        yield _bands(run.job, list(run.job.bands))
    yield from filter(None, [tested_value(run.job)])
    yield from group_differences(run)
