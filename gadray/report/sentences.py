"""The checks on a run, as a few plain sentences in reading order."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gadray.cohort.levels import LACKS_A_LEVEL
from gadray.io.references import mixed_references_advice
from gadray.job.schema import AUTO, BASELINE, Job
from gadray.printing import counted, decimals, first_few, listed, number, p_equals, with_interval
from gadray.report.controls import band_checks, control_checks
from gadray.report.levels import design_phrase, level_checks
from gadray.report.run_tables import where
from gadray.stats.baseline_test import ALPHA
from gadray.stats.covariates.confounds import checked_covariates
from gadray.stats.metrics import LEVEL_NAMES, headline_level, headline_metric, metric_name, unit_level

SEGMENT_CAVEAT = (
    "The segment split puts windows of the same person in both training and test data, so a model can "
    "score by recognising people. Its figures say nothing about new people."
)
_MANY_OUT_OF_DISTRIBUTION = 0.2
"""The detector flags about 5% of ordinary recordings."""
_FEW_SITES = 3
_MUCH_OF_A_COHORT = 0.2
_NO_FAULT = re.compile(
    r"annotated as BAD|blocks run on|^unit taken from|^renamed|^wrong sample count|separate parts|which the file lacks"
    r"|^(missing|flat|clipped) for [0-4](\.\d+)? s"
)
"""Flags that only say how a file was read, and damage of under 5 s, such as the padding at a file's end."""
_VARYING = ("ends at", "time stamps show", "rate of")
_LEAVE_OUT = "Consider leaving those electrodes out of data.channels."
_ADVICE = {
    "bad reference": "One signal is common to all their channels. Set preprocess.reference: average to remove it.",
    "mixed references": "Each side may have its own ear as reference, which the average reference does not undo. If "
    "the files hold a channel A2-A1, set preprocess.reference: [A1, A2].",
    "bridged": f"Gel may have joined neighbouring electrodes. {_LEAVE_OUT}",
    "copied": f"The export may have written one signal twice. {_LEAVE_OUT}",
    "uncorrelated": f"An electrode shares no signal with any other, so it may be loose. {_LEAVE_OUT}",
    "inverted": "Check the montage's polarity in the export.",
    "swapped": "If the labels are wrong in all files, exchange them with data.rename.",
    "misplaced": "Check the order of the channels in the export, or in data.matrix.channels.",
    "coarse digital steps": "Rounding adds power at all frequencies. Export again with a narrower physical range.",
    "no ICA": "Their artifacts stay in, so they were cleaned differently from any others.",
    " repaired": "That electrode adds little of its own: consider leaving it out of data.channels.",
}
_SOURCES = {"covariates": "The covariates", "acquisition": "Acquisition facts"}

Check = tuple[str, str, str]
"""A row of the checks table: check, severity and message."""


@dataclass(frozen=True)
class RunFacts:
    """What the checks need to know of a run, besides its tables of statistics."""

    job: Job
    classes: Sequence[str]
    simulated: bool
    recordings: pd.DataFrame
    fits: pd.DataFrame
    overlaps: pd.DataFrame
    external_recordings: pd.DataFrame
    rarely_predicted: Sequence[tuple[str, str, float, float]]
    """Model, class, and the shares of the units that are predicted to be and that are of that class."""
    inseparable: Sequence[tuple[str, str]]
    """Each fact that all but determines the target, with the one class that it singles out, or an empty text."""
    notes: Sequence[str] = ()
    """The cohort's notes, of which some start with "Warning: "."""

    @property
    def used(self) -> pd.DataFrame:
        return self.recordings[self.recordings["status"] == "ok"]


def checks(run: RunFacts, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the checks table, whose first row is the run's answer if it has models."""
    rows = list(kind_of_run(run))
    results = tables["results"][tables["results"]["metric"] == headline_metric(run.job)]
    if len(results):
        rows = [
            *answer(run, results, tables["comparisons"], tables["permutations"]),
            *level_checks(tables["results"], run.recordings),
            *added_value(run, tables["added_value"]),
            *control_checks(tables["controls"], run.job.preprocess.artifacts),
            *band_checks(tables["band_scores"], tables["controls"]),
            *rows,
            *still_carried(tables.get("adjustment_checks", pd.DataFrame())),
            *external(run, results, tables["comparisons"]),
            *sites(run, tables.get("sites", pd.DataFrame())),
            *hardest_pair(run, tables.get("class_pairs", pd.DataFrame())),
            *rarely_predicted(run),
            *fallbacks(run.job, run.fits),
            *models(run, tables["comparisons"]),
            *splits(run.job, results),
            *withheld(run, tables["results"]),
            *permutation(run.job, tables["permutations"]),
            *learning_curve(tables["learning_curve"]),
            *confounds(run.job, tables["confound_tests"]),
            *inseparable(run),
            *within_groups(run, tables["subgroups"], tables["confound_tests"]),
        ]
    rows += [*cohort_warnings(run), *mixed(run), *shared_faults(run), *overlaps(run.overlaps), *left_out(run)]
    return pd.DataFrame(rows, columns=["check", "severity", "message"])


def answer(
    run: RunFacts, results: pd.DataFrame, comparisons: pd.DataFrame, permutations: pd.DataFrame
) -> Iterator[Check]:
    job, classes = run.job, run.classes
    split = job.evaluation.headline_split
    tests = comparisons[(comparisons["split"] == split) & (comparisons["model"] == AUTO)]
    if tests.empty:
        yield "answer", "answer", "The job lists no model besides the baseline."
        return
    auto, test = _auto(job, results, split).iloc[0], tests.iloc[0].copy()
    if test["test"] == "permutation" and any(
        map(_labels_are_stuck, where(permutations, model=AUTO).to_dict("records"))
    ):
        test["p_holm"] = math.nan
    message = f"{_setting(run)}{design_phrase(job)}, {_against_baseline(run, auto, test, run.used)}"
    if len(classes) == 2:
        message += f" The positive class is {classes[1]}."
    yield "answer", "answer", message


def _auto(job: Job, results: pd.DataFrame, split: str) -> pd.DataFrame:
    level = headline_level(job, split)
    return results[(results["model"] == AUTO) & (results["split"] == split) & (results["level"] == level)]


def _against_baseline(run: RunFacts, auto: pd.Series, test: pd.Series, used: pd.DataFrame) -> str:
    constant = auto["mean"] + test["difference"] * (-1 if run.classes else 1)
    baseline = _score(constant, auto["metric"])
    scores = f"the model has {_named_score(auto)} per {LEVEL_NAMES[auto['level']]}, against the baseline's {baseline}"
    if adjusted := run.job.evaluation.adjusted_columns:
        scores = f"and with the features adjusted for {listed(adjusted)}, {scores}"
    if test["split"] == "segment":
        return f"{scores}. {SEGMENT_CAVEAT} For a verdict, add subject to evaluation.splits."
    if reason := _why_untestable(run, test, used):
        return f"{scores}. No test against the baseline was possible: {reason}."
    p = f"{'permutation ' if test['test'] == 'permutation' else ''}{p_equals(test['p_holm'])}"
    beyond = " beyond these covariates" if adjusted else ""
    if test["better"]:
        verdict = f"{scores}: it beats the baseline{beyond} ({p})."
        if auto["ci_low"] < constant < auto["ci_high"]:
            verdict += " The interval includes the baseline's score all the same: the test compares the two directly."
        return verdict
    verdict = f"{scores}: it is not shown to beat the baseline{beyond}"
    if test["p_holm"] < ALPHA:
        return f"{verdict}. It follows the target ({p}), but a constant does as well."
    if test["split"] == "subject" and test["ci_low"] > 0:
        within = f" within each {site}" if (site := run.job.evaluation.group_by) else ""
        return f"{verdict} ({p}). Pooling folds understates the baseline, and the match{within} could be chance."
    return f"{verdict} ({p})."


def _why_untestable(run: RunFacts, test: pd.Series, used: pd.DataFrame) -> str:
    """Return why no result could have passed the test against the baseline, or an empty text if one could."""
    site = run.job.evaluation.group_by if test["split"] == "subject" else None
    if used["target"].nunique() < 2:
        return "all its subjects have the same target"
    if site and f"column_{site}" in used and (used.groupby(f"column_{site}")["target"].nunique() < 2).all():
        return (
            f"the target is the same within each {site}, so it cannot be told from the {site}. "
            "If these are relatives and not sites, use evaluation.keep_together in place of group_by"
        )
    if not math.isnan(test["p_holm"]):
        return ""
    if given := list(dict.fromkeys([*run.job.evaluation.adjusted_columns, *filter(None, [site])])):
        return f"too few labels can be exchanged between subjects who are alike in {listed(given)}"
    return "too few labels can be exchanged between subjects"


def _labels_are_stuck(permutation: Any) -> bool:
    """Return whether so many permutations left every label in place that p could not fall under 0.05."""
    return bool(permutation.get("smallest_p", 0) >= ALPHA > 1 / (permutation["permutations"] + 1))


def _setting(run: RunFacts) -> str:
    settings, subjects = run.job.evaluation, run.used["subject"].nunique()
    within = run.job.within
    scored = (run.used["level"] != within.levels[0]).sum() if within and within.use == "transfer" else len(run.used)
    on = f"On {scored} recordings of" if run.job.per_recording else "On"
    if settings.headline_split == "segment":
        return f"{on} {subjects} subjects split by segment"
    if settings.group_by:
        return f"{on} {subjects} subjects, held out one {settings.group_by} at a time"
    if settings.scheme == "holdout":
        tested = run.fits.loc[run.fits["split"] == "subject", "n_test"].max()
        return f"On {counted(settings.repeats, 'held-out set')} of {tested} of the {subjects} subjects"
    return f"{on} {subjects} held-out subjects"


def external(run: RunFacts, results: pd.DataFrame, comparisons: pd.DataFrame) -> Iterator[Check]:
    for _, auto in _auto(run.job, results, "external").iterrows():
        name, recordings = auto["cohort"], run.external_recordings
        used = recordings[(recordings["cohort"] == name) & (recordings["status"] == "ok")]
        test = comparisons[(comparisons["cohort"] == name) & (comparisons["model"] == AUTO)].iloc[0]
        message = f"On the {counted(used['subject'].nunique(), 'subject')} of the external cohort {name}, "
        if absent := [label for label in run.classes if label not in set(used["target"])]:
            message += f"where the balanced accuracy leaves out {' and '.join(absent)}, which it lacks, "
        message += _against_baseline(run, auto, test, used)
        share = auto.get("out_of_distribution", math.nan)
        if not math.isnan(share):
            message += f" Out of distribution: {round(share * len(used))} of its {counted(len(used), 'recording')}."
        yield "external", "info", message
        if share > _MANY_OUT_OF_DISTRIBUTION:
            message = (
                f"{share:.0%} of the recordings of {name} are unlike those that the models were trained on. "
                "Check its reference, unit and channel names: the external_recordings table gives the reasons."
            )
            yield "out_of_distribution", "warning", message


def sites(run: RunFacts, table: pd.DataFrame) -> Iterator[Check]:
    settings, metric = run.job.evaluation, headline_metric(run.job)
    rows = where(table, split="subject", metric=metric)
    if rows.empty:
        return
    scored, column = rows.dropna(subset="mean").sort_values("mean"), settings.group_by or settings.harmonize
    message = ""
    if len(scored) > 1:
        low, high = (f"{_score(row['mean'], metric)} ({row['site']})" for _, row in scored.iloc[[0, -1]].iterrows())
        spread = number(scored["sd"].iloc[0], _digits(scored["mean"].max(), metric))
        message = (
            f"By {column}, the {metric_name(metric)} runs from {low} to {high}, with a standard deviation of {spread}."
        )
    if settings.group_by and len(rows) <= _FEW_SITES:
        message += (
            f" With only {len(rows)} values of {column}, little is known about a new one, so the interval is wide."
        )
    if message:
        yield "sites", "info", message.strip()


def hardest_pair(run: RunFacts, table: pd.DataFrame) -> Iterator[Check]:
    rows = where(table, split="subject", metric="balanced_accuracy")
    if len(rows) and len(rows := rows.dropna(subset="mean")):
        row = rows.loc[rows["mean"].idxmin()]
        message = f"The classes that are hardest to tell apart are {row['first']} and {row['second']}"
        yield "class_pairs", "info", f"{message}: {_named_score(row)}, where chance is 0.50."


def rarely_predicted(run: RunFacts) -> Iterator[Check]:
    units = f"{unit_level(run.job)}s"
    for name in run.classes:
        found = [row for row in run.rarely_predicted if row[1] == name]
        if not found:
            continue
        model, _, predicted, true = found[0]
        subject = "The model" if model == AUTO else model
        message = (
            f"{subject} almost never predicts {name}: for {predicted:.0%} of the {units}, where {true:.0%} are {name}."
        )
        others = list(dict.fromkeys(row[0] for row in found if row[0] != model))
        if others and len(set(run.fits["model"]) - {AUTO, BASELINE}) > 1:  # Otherwise that is the model itself.
            message += f" The same holds for {_some(others)}."
        if not run.job.balanced:
            message += " The most probable class favours a large one: set target.decision to balanced."
        yield "rare_class", "warning", message


def models(run: RunFacts, comparisons: pd.DataFrame) -> Iterator[Check]:
    rows = comparisons[(comparisons["split"] == "subject") & (comparisons["model"] != AUTO)]
    tests, pairs = rows[rows["other"] == BASELINE], rows[rows["other"] != BASELINE]
    auto = run.fits[(run.fits["split"] == "subject") & (run.fits["model"] == AUTO)]
    if len(tests) < 2 or auto.empty:
        return
    message = (
        f"{_choice(run.job, auto)}. After Holm's correction, "
        f"the baseline is beaten by {tests['better'].sum()} of the {len(tests)} candidates"
    )
    if made := pairs["p"].notna().sum():
        message += f", and {pairs['better'].sum()} of {counted(made, 'comparison')} between them showed a difference"
    yield "models", "info", f"{message}."


def _choice(job: Job, auto: pd.DataFrame) -> str:
    """Return what the main result used. A candidate is named only if it was used in over half of the folds."""
    if job.search.combine == "average":
        members = [json.loads(text) for text in auto["averaged"]]
        fewest, most = min(map(len, members)), max(map(len, members))
        amount = str(most) if fewest == most else f"{fewest} to {most}"
        start = f"The model averages the better candidates of each fold ({amount}), chosen from training data alone"
    else:
        members = [[pair] for pair in zip(auto["chosen_model"], auto["chosen_window"], strict=True)]
        start = "The model is the best candidate of each fold, chosen from training data alone"
    if len(auto) == 1:
        return f"{start}: {_some([f'{model} at {window:g} s' for model, window in members[0]])}"
    by_candidate = Counter(f"{model} at {window:g} s" for fold in members for model, window in fold)
    by_model = Counter(model for fold in members for model in dict.fromkeys(model for model, _ in fold))
    for counts in (by_candidate, by_model):
        if usual := [f"{name} ({n} of {len(auto)} folds)" for name, n in counts.most_common() if 2 * n > len(auto)]:
            return f"{start}: most often {_some(usual)}"
    return f"{start}, and no model was used in most folds"


def splits(job: Job, results: pd.DataFrame) -> Iterator[Check]:
    if len(job.evaluation.splits) < 2:
        return
    auto = results[(results["model"] == AUTO) & (results["level"] == "epoch") & (results["split"] != "external")]
    if len(auto) == 2:
        metric, means = auto["metric"].iloc[0], auto.set_index("split")["mean"]
        gap = _score(abs(means["segment"] - means["subject"]), metric)
        message = (
            f"Per window, the model's {metric_name(metric)} is {_score(means['segment'], metric)} split by segment "
            f"and {_score(means['subject'], metric)} split by subject: a gap of {gap}."
        )
        yield "gap", "info", message
    yield "segment", "warning", SEGMENT_CAVEAT


def withheld(run: RunFacts, results: pd.DataFrame) -> Iterator[Check]:
    metric, settings = "auc" if run.classes else "pearson", run.job.evaluation
    auto = _auto(run.job, results[results["metric"] == metric], "subject")
    if auto.empty or auto["mean"].notna().all():
        return
    if settings.scheme == "leave_one_out":
        cause = "leave-one-out tests one subject in each. Use evaluation.scheme: kfold"
    elif settings.group_by:
        cause = f"the target or the prediction hardly varies within a {settings.group_by}"
    else:
        cause = "the target or the prediction hardly varies within these. Use fewer evaluation.folds"
    message = (
        f"{metric_name(metric)} is withheld. Pooled over folds it is biased downwards, far below chance for a model "
        f"that has learnt nothing, so it is computed within folds, and {cause}."
    )
    yield "withheld", "info", message


def permutation(job: Job, permutations: pd.DataFrame) -> Iterator[Check]:
    for _, row in permutations[permutations["model"] == AUTO].iterrows():
        reruns, metric = row["permutations"], row["metric"]
        if _labels_are_stuck(row):  # The main result says why.
            continue
        message = (
            f"With the labels permuted {counted(reruns, 'time')}, the model's {metric_name(metric)} per "
            f"{unit_level(job)} averaged {_score(row['null_mean'], metric)}, against "
            f"{_score(row['observed'], metric)} with the true labels ({p_equals(row['p'])})."
        )
        if row.get("label_free_folds", False):
            message += " This test draws its folds without the labels, so its score can differ from the main result."
        if 1 / (reruns + 1) >= ALPHA:
            message += f" With so few, p cannot fall under {ALPHA}: set evaluation.permutations to 99 or more."
        elif row["p"] == 1 / (reruns + 1):
            message += " This many permutations cannot give a smaller p."
        if job.evaluation.headline_split == "segment":
            message += " All were split by segment, where a model can score by recognising people."
        yield "permutation", "info", message


def learning_curve(curve: pd.DataFrame) -> Iterator[Check]:
    auto = curve[curve["model"] == AUTO]
    if len(auto) < 2:
        return
    # The share nearest to a half: a smaller step is lost in noise, and a larger one says little about the end.
    partial, full = auto.iloc[:-1], auto.iloc[-1]
    start, metric = partial.loc[(partial["share"] - 0.5).abs().idxmin()], full["metric"]
    gain = {**start, "ci_low": start["gain_low"], "ci_high": start["gain_high"]}
    conclusion = (
        "It is still improving, so more subjects would probably help."
        if start["gain_low"] > 0
        else "More subjects are not shown to help, though a cohort of under a hundred can seldom show that they would."
    )
    message = (
        f"From {start['n_train']:.0f} to {full['n_train']:.0f} training subjects, the model's "
        f"{metric_name(metric)} goes from {_score(start['mean'], metric)} to {_score(full['mean'], metric)}: "
        f"a gain of {_with_interval(gain, 'gain', start['mean'])}. {conclusion}"
    )
    yield "learning_curve", "info", message


def added_value(run: RunFacts, table: pd.DataFrame) -> Iterator[Check]:
    for _, row in table[table["model"] == AUTO].iterrows():
        metric, p = row["metric"], p_equals(row["p"])
        if not row["p"] < 1:
            conclusion = "Whether the EEG adds to them could not be tested: they leave too little to explain."
        elif not row["better"]:
            conclusion = f"The EEG is not shown to add to them ({p})."
        elif row["ci_low"] > 0:
            conclusion = f"The EEG adds to them ({p})."
        else:
            conclusion = f"The EEG carries information beyond them ({p}), though this model's gain could be zero."
        message = (
            f"The covariates alone ({row['covariates']}) give {metric_name(metric)} "
            f"{_score(row['covariates_alone'], metric)}, and with the EEG {_score(row['combined'], metric)}: "
            f"a gain of {_with_interval(row, 'difference', row['covariates_alone'])}. {conclusion}"
        )
        yield "added_value", "info", message


def still_carried(table: pd.DataFrame) -> Iterator[Check]:
    if len(rows := where(table, carried=True)):
        named = listed(f"{row.covariate} ({p_equals(row.p_holm)})" for row in rows.itertuples())
        message = (
            f"Despite the adjustment, the model's predictions still follow {named} among subjects with the same "
            "target, so part of its score may come from that. Matching the groups is the surer remedy."
        )
        yield "adjustment", "warning", message


def confounds(job: Job, tests: pd.DataFrame) -> Iterator[Check]:
    for source, rows in tests.groupby("source", sort=False):
        together, each = rows.iloc[0], rows.iloc[1:]
        facts = f"{_SOURCES[source]} ({', '.join(each['predictor'])})"
        if not rows["associated"].any():
            yield source, "info", f"{facts} alone are not shown to beat the baseline: {_named_score(together)}."
            continue
        alone = each[each["associated"]]
        named = "; ".join(f"{row.predictor} ({p_equals(row.p_holm)})" for row in alone.itertuples())
        if together["associated"]:
            message = (
                f"{facts} predict the target without any EEG, with {_named_score(together)}, which beats the "
                f"baseline ({p_equals(together['p_holm'])})."
            )
            message += f" Associated with it by itself: {named}." if named and len(each) > 1 else ""
        else:
            strongest = alone.loc[alone["p"].idxmin()]
            message = (
                f"{facts} include an association with the target: {named}. Without any EEG, "
                f"{strongest['predictor']} gives {_named_score(strongest)}."
            )
        names = list(alone["predictor"]) or list(each["predictor"])
        yield source, "warning", f"{message} {_consequence(job, source, names)}"
    others = checked_covariates(job)
    for name in sorted(set(job.evaluation.covariates) - set(others)):
        yield "covariates", "info", f"The covariate {name} is the target itself, and was not checked."
    if others and "covariates" not in set(tests["source"]):
        yield "covariates", "info", f"The covariates ({', '.join(others)}) are the same for every subject."


def _consequence(job: Job, source: str, names: list[str]) -> str:
    if source == "covariates" and set(names) <= set(job.evaluation.adjusted_columns):
        return f"The features were adjusted for {' and '.join(names)}, which seldom removes an effect entirely."
    return "The models may be learning this instead of the target."


def inseparable(run: RunFacts) -> Iterator[Check]:
    for name, label in run.inseparable:
        what = f"The class {label}" if label else "The target"
        message = f"{what} and {name} cannot be told apart in this cohort: {name} all but determines it. "
        if name in run.job.evaluation.adjusted_columns:
            message += f"Adjusting for {name} therefore removes a true effect too, so a poor score shows nothing."
        else:
            message += "No adjustment or test can show which of the two the models detect."
        yield "inseparable", "warning", f"{message} Only subjects in whom the two differ can settle it."


def within_groups(run: RunFacts, subgroups: pd.DataFrame, tests: pd.DataFrame) -> Iterator[Check]:
    """Yield a continuous target's error within the levels of `group`, and of each covariate that predicts it."""
    predictive = set(tests.loc[tests["associated"].astype(bool) & (tests["source"] == "covariates"), "predictor"])
    rows = subgroups[(subgroups["split"] == "subject") & (subgroups["metric"] == "mae")]
    for covariate, levels in rows.groupby("covariate", sort=False):
        if covariate in predictive or covariate.casefold() == "group":
            figures = [
                f"{row.level}: {_score(row.mean, 'mae')} against {_score(row.baseline, 'mae')}"
                for row in levels.itertuples()
            ]
            message = f"By {covariate}, the model's MAE against that of each subgroup's own median is "
            yield "within_groups", "info", f"{message}{_some(figures, 6)}."


def kind_of_run(run: RunFacts) -> Iterator[Check]:
    job = run.job
    if run.simulated:
        yield "simulated", "warning", "The data is simulated: these figures say nothing about real EEG."
    if job.quick:
        yield "quick", "warning", "This is a quick run, a smoke test on part of the data. Do not report it."
    if job.evaluation.shuffle_labels:
        message = "The labels were shuffled among the subjects as a control: there is nothing real to learn."
        yield "shuffled", "warning", message


def fallbacks(job: Job, fits: pd.DataFrame) -> Iterator[Check]:
    """Yield a sentence for each model that asked for bfloat16, and was trained without it in some fits."""
    for entry in (entry for entry in job.models if entry.params.get("precision") == "bfloat16"):
        used = [json.loads(params).get("precision") for params in where(fits, model=entry.label)["params"]]
        if count := used.count("float32"):
            message = f"{entry.label} was trained in float32 in {count} of {counted(len(used), 'fit')}"
            yield "precision", "info", f"{message}, since the processor has no bfloat16."


def cohort_warnings(run: RunFacts) -> Iterator[Check]:
    for note in run.notes:
        if (text := note.removeprefix("Warning: ")) != note:
            yield "cohort", "warning", text[0].upper() + text[1:]


def shared_faults(run: RunFacts) -> Iterator[Check]:
    """Yield a warning for each fault that is flagged or repaired in much of a cohort."""
    for place, table, recordings in _cohorts(run):
        used = recordings[recordings["status"] == "ok"]
        found = {f'are flagged "{kind}"': rows for kind, rows in _flag_kinds(used).items()}
        for row, repaired in enumerate(used.get("repaired", pd.Series()).fillna("")):
            for channel in filter(None, repaired.split("; ")):
                found.setdefault(f"had {channel.partition(' (')[0]} repaired", []).append(row)
        for fault, rows in found.items():
            if len(rows) < max(_MUCH_OF_A_COHORT * len(used), 3):
                continue
            message = f"{len(rows)} of {len(used)} recordings{place} {fault}"
            if run.classes:
                counts, sizes = used["target"].iloc[rows].value_counts(), used["target"].value_counts()
                shares = [f"{name}: {counts.get(name, 0)} of {sizes[name]}" for name in run.classes if name in sizes]
                message += f" ({', '.join(shares)})"
            if _reference_removes(run.job, fault):
                yield "shared_fault", "info", f"{message}. The job's preprocess.reference removes this fault."
                continue
            advice = next((f" {text}" for words, text in _ADVICE.items() if words in fault), "")
            yield "shared_fault", "warning", f"{message}.{advice} The {table} table names them."


def _reference_removes(job: Job, fault: str) -> bool:
    reference = job.preprocess.reference
    return (
        reference != "keep" if "bad reference" in fault else "mixed references" in fault and isinstance(reference, list)
    )


def _flag_kinds(used: pd.DataFrame) -> dict[str, list[int]]:
    """Return the rows that have each kind of fault. A kind is a flag without its amounts and details."""
    kinds = defaultdict(list)
    for row, flags in enumerate(used.get("flags", pd.Series()).fillna("")):
        faults = (flag for flag in flags.split("; ") if flag and not _NO_FAULT.search(flag))
        for kind in dict.fromkeys(re.split(r" \(| for [\d.]+ s|, not repaired", flag)[0] for flag in faults):
            kinds[re.sub(r"\b\d[\d.]*", "...", kind) if kind.startswith(_VARYING) else kind].append(row)
    return kinds


def _cohorts(run: RunFacts) -> list[tuple[str, str, pd.DataFrame]]:
    """Return, for each cohort, the words that name it, the name of its table and its rows."""
    external = run.external_recordings.groupby("cohort", sort=False) if len(run.external_recordings) else []
    return [("", "recordings", run.recordings), *((f" in {n}", "external_recordings", rows) for n, rows in external)]


def mixed(run: RunFacts) -> Iterator[Check]:
    used = run.used
    blocks = [text.split("; ") for text in used.get("blocks", pd.Series()).fillna("") if text]
    if mixing := [names for names in blocks if len(names) > 1]:
        names = _some(list(dict.fromkeys(name for names in mixing for name in names)), 6)
        message = f"The signal mixes conditions ({names}) in {len(mixing)} of {counted(len(used), 'recording')}"
        if run.job.data.blocks:
            yield "blocks", "info", f"{message}, as data.blocks asks."
        else:
            yield "blocks", "warning", f"{message}, and their windows are pooled. Set data.blocks to keep one."
    references = Counter(name for name in used.get("reference", pd.Series()).fillna("") if name)
    if len(references) > 1:
        names = _some([f"{name}: {amount}" for name, amount in references.most_common()], 6)
        message = f"The recordings have different references ({names})"
        removed, advice = mixed_references_advice(references, run.job.preprocess.reference)
        yield "references", "info" if removed else "warning", f"{message}. {advice}"


def unequal_lengths(limits: Mapping[float, int], whole_recording: Sequence[str]) -> Iterator[Check]:
    """Yield what was done because length follows the target. `limits` holds the windows used, by window length."""
    if not limits:
        return
    used = _some([f"{counted(limit, 'window')} of {window:g} s" for window, limit in limits.items()])
    message = (
        "The amount of usable signal differs with the target, which would inflate the group differences. "
        f"They and the group means therefore use only the start of the signal: at most {used}."
    )
    if whole_recording:
        message += (
            f" That cannot be done for features of a whole recording ({', '.join(whole_recording)}), whose p and q may "
            "be too small. Set data.max_seconds to the shorter length."
        )
    yield "lengths", "warning" if whole_recording else "info", message


def overlaps(table: pd.DataFrame) -> Iterator[Check]:
    across: list[str] = []
    within: list[str] = []
    for _, row in table.iterrows():
        pairs = within if row["first_subject"] == row["second_subject"] else across
        pairs.append(f"{row['first']} and {row['second']}, {row['seconds']:.0f} s")
    if across:
        message = (
            f"Recordings of different subjects share signal ({_some(across)}). One person may be on both "
            "sides of the subject split, which inflates the scores. Remove one of each pair."
        )
        yield "overlaps", "warning", message
    if within:
        yield "overlaps", "info", f"Recordings of one subject share signal ({_some(within)}): it counts twice."


def left_out(run: RunFacts) -> Iterator[Check]:
    for place, table, recordings in _cohorts(run):
        for status, check, what in (
            ("duplicate", "duplicates", "Left out as copies of others"),
            ("skipped", "skipped", "Skipped"),
        ):
            # The main cohort's people who lack a level have a sentence of their own.
            counts = (recordings["status"] == status) & (bool(place) | ~recordings["reason"].map(_lacks_a_level))
            if names := recordings.loc[counts, "recording"].astype(str).tolist():
                amount = f"{len(names)} of {counted(len(recordings), 'recording')} ({_some(names)})"
                yield check, "warning", f"{what}{place}: {amount}. The {table} table gives the reasons."


def _lacks_a_level(reason: object) -> bool:
    return str(reason).startswith(LACKS_A_LEVEL)


def _score(value: float, metric: str) -> str:
    return number(value, _digits(value, metric))


def _digits(value: float, metric: str) -> int:
    return decimals([value]) if metric == "mae" else 2  # An MAE is in the target's unit, and may be tiny.


def _with_interval(row: Any, column: str, like: float) -> str:
    """Return a column's value and its interval, with the decimals of the score `like`."""
    return with_interval(row, _digits(like, row["metric"]), column, "95% interval ")


def _named_score(row: pd.Series) -> str:
    return f"{metric_name(row['metric'])} {_with_interval(row, 'mean', row['mean'])}"


def _some(names: Sequence[str], most: int = 3) -> str:
    return first_few(names, most, semicolons=True)
