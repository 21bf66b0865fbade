"""The report's tables as rows of formatted text, which the page, the terminal and the CSV files share."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from gadray.job.schema import BASELINE, EXTERNAL, ModelEntry
from gadray.printing import cohort_label, decimals, number, p_value, with_interval
from gadray.report.run_tables import RunTables, groups, outlying_spectra, where
from gadray.stats.metrics import LEVEL_NAMES, headline_level, metric_name


@dataclass(frozen=True)
class Table:
    """A table with its file name (no extension), title and footnote."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: tuple[int, ...] = (0,)
    """The columns that hold words and are aligned left."""
    links: Sequence[str] = ()
    """Where each row's last cell leads, if anywhere."""

    def __len__(self) -> int:
        """Return the number of rows. The report leaves out a table that has none."""
        return len(self.rows)

    def csv(self, caveats: str = "") -> bytes:
        """Return the table as a CSV file for a spreadsheet, with the footnote and the caveats under it."""
        buffer = io.StringIO()
        notes = [[text] for text in (self.note, caveats) if text]
        csv.writer(buffer).writerows([map(_cell, row) for row in (self.header, *self.rows, *notes)])
        return buffer.getvalue().encode("utf-8-sig", errors="replace")  # Without the mark, Excel misreads ± and µ.


def escape_formula(text: str) -> str:
    """Return the text, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def safe_for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with every formula escaped, in its cells and in its columns' names."""

    def safe(value: object) -> object:
        return escape_formula(value) if isinstance(value, str) else value

    text_columns = table.select_dtypes(exclude=["number", "bool"]).columns
    return table.assign(**{name: table[name].map(safe) for name in text_columns}).rename(columns=safe)


def _cell(text: str) -> str:
    if re.fullmatch(r"-\d+(\.\d+)?", text):
        return text
    if re.fullmatch(r"-\d([\d. ()±-]|to)*", text):
        return text.replace("-", "\N{MINUS SIGN}")  # A spreadsheet would read "-0.1 (-0.3 to 0.2)" as a formula.
    return escape_formula(text)


CLASS_METRICS = {"sensitivity": "sensitivity", "specificity": "specificity", "ppv": "PPV", "npv": "NPV"}


def model_table(run: RunTables) -> Table:
    """Return each model's headline metric with its interval, and whether it beats the baseline."""
    results, split, level, headline = run.table("results"), run.split, run.level, run.metric
    secondary = _secondary_metric(run)
    results = results[results["split"] != EXTERNAL]
    by_name = results.assign(window=results["window"].fillna(0)).set_index(
        ["model", "window", "split", "level", "metric"]
    )
    values = dict(zip(by_name.index, by_name[["mean", "ci_low", "ci_high"]].to_numpy(), strict=True))
    digits, beats = run.digits, _beats_baseline(run)

    star = "*" if split == "segment" else ""
    header = ["model", "window", f"{metric_name(headline)}{star}", "95% interval", f"{metric_name(secondary)}{star}"]
    if split == "subject":
        header += ["beats baseline", "per window"]
        header += ["by segment*"] if "segment" in run.job.evaluation.splits else []
    rows = []
    for model, window in dict.fromkeys(key[:2] for key in values):
        mean, low, high = (number(value, digits) for value in values[model, window, split, level, headline])
        # The baseline predicts one value per fold, so it ranks nobody.
        other = "" if model == BASELINE else number(values[model, window, split, level, secondary][0])
        certain = model == BASELINE and headline == "balanced_accuracy"  # Any constant has that of chance.
        row = [model, _seconds(window), mean, "" if certain or "n/a" in (low, high) else f"{low} to {high}", other]
        if split == "subject":
            row.append(beats.get((model, window), ""))
            splits = sorted(run.job.evaluation.splits, reverse=True)
            row += [number(values[model, window, each, "epoch", headline][0], digits) for each in splits]
        rows.append(row)
    caveats = results.loc[results["split"] == "segment", "caveat"]
    notes = [f"auto is the main result: {_what_auto_is(run)}."] if run.models else []
    if split == "subject":
        notes.append(
            f'Under "per window", each window is scored by itself, and not each {run.unit}\'s mean prediction.'
        )
    notes += [f"* {caveats.iloc[0]}"] if len(caveats) else []
    return Table("models", "All models", header, _one_baseline(rows), " ".join(notes))


def _what_auto_is(run: RunTables) -> str:
    if run.candidates == 1:
        return f"here {run.models[0]}, the only candidate"
    choice = "the mean of the better candidates" if run.job.search.combine == "average" else "the best candidate"
    return f"{choice} in each fold, chosen without seeing a test score"


def describe_run(run: RunTables) -> str:
    """Return the line above the table of models: the run, its split and its level."""
    kinds = {"simulated data": run.info.simulated, "quick run": run.info.quick}
    kind = ", ".join(name for name, holds in kinds.items() if holds)
    what = f"{len(run.info.variants)} variants" if run.info.variants else f"split by {run.split}, scored per {run.unit}"
    return f"{run.info.id}{f' ({kind})' if kind else ''}: {what}"


def _secondary_metric(run: RunTables) -> str:
    return "auc" if run.info.classes else "pearson"  # Neither depends on a threshold or a scale.


def _seconds(window: float) -> str:
    return f"{window:g} s" if window > 0 else ""  # auto has no window length.


def _yes_or_no(verdict: object) -> str:
    return "yes" if verdict else "no"


def _beats_baseline(run: RunTables) -> dict[tuple[str, float], str]:
    """Return "yes" or "no" for each (model, window length) that was tested against the baseline."""
    tests = where(run.table("comparisons"), split=run.split, other=BASELINE)
    return {(t.model, t.window if t.window > 0 else 0): _yes_or_no(t.better) for t in tests.itertuples()}


def _one_baseline(rows: list[list[str]]) -> list[list[str]]:
    """Return the rows (model, window, ...), with the baseline's merged into one if they differ only in the window."""
    own = [row for row in rows if row[0] == BASELINE]
    if len(own) < 2 or any(row[2:] != own[0][2:] for row in own):
        return rows
    return [*(row for row in rows if row[0] != BASELINE), [BASELINE, "all", *own[0][2:]]]


def _plus_minus(row: pd.Series, digits: int) -> str:
    deviation = row.get("fold_std", math.nan)
    return number(row["mean"], digits) + (f" ± {number(deviation, digits)}" if math.isfinite(deviation) else "")


def metric_tables(run: RunTables) -> Iterator[Table]:
    """Yield, for each split, every metric of every model with its standard deviation over the folds."""
    for split in run.job.evaluation.splits:
        level = headline_level(run.job, split)
        results = where(run.table("results"), split=split, level=level)
        metrics = list(results["metric"].unique())
        rows = []
        for (model, window), own in groups(results, "model", "window"):
            by_metric = own.set_index("metric")
            cells = [_plus_minus(by_metric.loc[m], run.digits_of(m)) for m in metrics]
            rows.append([model, _seconds(window), *cells])
        title = f"Every metric, split by {split} and scored per {LEVEL_NAMES[level]}"
        header = ["model", "window", *map(metric_name, metrics)]
        yield Table(f"metrics_by_{split}", title, header, _one_baseline(rows), _fold_note(results))


def _fold_note(results: pd.DataFrame) -> str:
    note = "± is the standard deviation over the folds, where the metric exists for a single fold."
    has_any = "fold_std" in results and results["fold_std"].notna().any()
    return f"{note if has_any else ''} {results['caveat'].iloc[0]}".strip()


def band_tables(run: RunTables) -> Iterator[Table]:
    """Yield, for each split, the models' scores on all bands and on each band alone, if the job compares them."""
    entries = [entry for entry in run.job.models if entry.model != BASELINE]
    cells = {(entry.model, _only_band(entry)): entry.label for entry in entries}
    bands = [band for band in ("all bands", *run.job.band_edges) if any(band == key[1] for key in cells)]
    # Two entries in one cell differ in something else, which this table could not show.
    if len(set(bands) - {"all bands"}) < 2 or len(cells) < len(entries):
        return
    for split in run.job.evaluation.splits:
        metric = "accuracy" if split == "segment" and run.info.classes else run.metric
        level = headline_level(run.job, split)
        results = where(run.table("results"), split=split, level=level, metric=metric)
        digits, rows = decimals(results["mean"]), []
        for family in dict.fromkeys(key[0] for key in cells):
            for window in run.job.windows.seconds:
                found = [where(results, model=cells.get((family, band)), window=window) for band in bands]
                scores = [_plus_minus(own.iloc[0], digits) if len(own) else "" for own in found]
                if any(score for score, band in zip(scores, bands, strict=True) if band != "all bands"):
                    rows.append([family, _seconds(window), *scores])
        title = f"Each band alone: {metric_name(metric)} per {LEVEL_NAMES[level]}, split by {split}"
        yield Table(f"bands_by_{split}", title, ["model", "window", *bands], rows, _fold_note(results))


def _only_band(entry: ModelEntry) -> str:
    if entry.select and entry.select.band:
        return entry.select.band
    return ", ".join(entry.bands) if entry.bands else "all bands"


def _by_metric(run: RunTables, rows: pd.DataFrame) -> dict[str, str]:
    """Return each metric's value with its interval."""
    return {row["metric"]: with_interval(row, run.digits_of(row["metric"])) for _, row in rows.iterrows()}


def accuracy_rows(run: RunTables) -> list[tuple[str, str, dict[str, str]]]:
    """Return (cohort, class, each metric with its interval) for `auto`. Of two classes, only the positive one."""
    rows = run.of_each_cohort("class_metrics")
    if len(run.info.classes) == 2:
        rows = where(rows, **{"class": run.info.classes[1]})
    return [
        (cohort, name, {CLASS_METRICS[metric]: cell for metric, cell in _by_metric(run, own).items()})
        for (cohort, name), own in groups(rows, "cohort", "class")
    ]


def accuracy_table(run: RunTables) -> Table:
    """Return `auto`'s sensitivity, specificity and predictive values."""
    names = list(CLASS_METRICS.values())
    rows = [
        [cohort_label(cohort, run.job.evaluation.scheme), name, *(cells[n] for n in names)]
        for cohort, name, cells in accuracy_rows(run)
    ]
    against = ", each class against the rest" if len(run.info.classes) > 2 else ""
    note = (
        f"Per {run.unit}, with 95% intervals{against}. The positive and negative predictive values (PPV, NPV) hold "
        f"only at {run.prevalence}."
    )
    return Table("diagnostic_accuracy", "Diagnostic accuracy", ["test", "class", *names], rows, note, (0, 1))


def pairs_table(run: RunTables) -> Table:
    """Return how well each pair of classes is told apart, if there are three or more."""
    metrics, rows = ["balanced_accuracy", "auc"], []
    for (cohort, first, second), own in groups(run.of_each_cohort("class_pairs"), "cohort", "first", "second"):
        cells = _by_metric(run, own)
        rows.append(
            [
                cohort_label(cohort, run.job.evaluation.scheme),
                f"{first} against {second}",
                f"{own['n'].iloc[0]:g}",
                *(cells[m] for m in metrics),
            ]
        )
    note = (
        "Scored among the members of the two classes, by the ratio of their two probabilities, with 95% intervals. "
        "No model was fitted for the pair. Chance is 0.50."
    )
    header = ["test", "classes", "n", *map(metric_name, metrics)]
    return Table("class_pairs", "Each pair of classes", header, rows, note, (0, 1))


def sites_table(run: RunTables) -> Table:
    table, settings = run.of_auto("sites"), run.job.evaluation
    column, metrics, rows = settings.group_by or settings.harmonize or "", _metrics(table), []
    for site, own in groups(table, "site"):
        cells = _by_metric(run, own)
        rows.append([str(site), f"{own['n'].iloc[0]:g}", *(cells.get(metric, "") for metric in metrics)])
    if rows:
        spread = table.groupby("metric", observed=True)["sd"].first()
        rows.append(["standard deviation", "", *(number(spread[metric], run.digits_of(metric)) for metric in metrics)])
    note = "The model's out-of-fold predictions, with 95% intervals."
    if any("n/a" in row for row in rows):
        note += " n/a: the metric is not defined there, as when a class is absent."
    return Table("sites", f"Metrics for each {column}", [column, "n", *map(metric_name, metrics)], rows, note)


def _metrics(table: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(table.get("metric", ())))


def external_table(run: RunTables) -> Table:
    """Return each model's scores on each external cohort."""
    level = headline_level(run.job, "subject")
    results, secondary = where(run.table("results"), split=EXTERNAL, level=level), _secondary_metric(run)
    rows = []
    for cohort, in_cohort in groups(results, "cohort"):
        own_rows = []
        for (model, window), own in groups(in_cohort, "model", "window"):
            cells, share = _by_metric(run, own), own["out_of_distribution"].iloc[0]
            other = "" if model == BASELINE else cells[secondary]
            unfamiliar = f"{share:.0%}" if math.isfinite(share) else "n/a"
            own_rows.append([model, _seconds(window), cohort, cells[run.metric], other, unfamiliar])
        rows += _one_baseline(own_rows)
    header = ["model", "window", "cohort", metric_name(run.metric), metric_name(secondary), "out of distribution"]
    note = (
        f"Fitted on the whole main cohort, and scored once per {LEVEL_NAMES[level]}, with 95% intervals. Out of "
        "distribution is the share of the cohort's recordings that are unlike the training recordings."
    )
    return Table("external", "External validation", header, rows, note, (0, 2))


def calibration_table(run: RunTables) -> Table:
    """Return `auto`'s calibration slope, intercept and Brier score."""
    metrics, rows = ["slope", "intercept", "brier"] if run.info.classes else ["slope", "intercept"], []
    for (cohort, name), own in groups(run.of_each_cohort("calibration"), "cohort", "class"):
        cells = _by_metric(run, own)
        rows.append(
            [
                cohort_label(cohort, run.job.evaluation.scheme),
                name or run.target,
                *(cells.get(metric, "n/a") for metric in metrics),
            ]
        )
    header = ["test", "class" if run.info.classes else "target", *(m.replace("brier", "Brier score") for m in metrics)]
    note = "With 95% intervals. Perfect calibration has slope 1 and intercept 0."
    note += " The intercept is fitted with the slope held at 1 (calibration-in-the-large)."
    if run.info.classes:
        note += " Probabilities are recalibrated to the training prevalence, as an exported model gives them."
    note += (
        " These figures describe the procedure, averaged over training cohorts. One exported model's slope can lie "
        "outside the interval: check it on an external cohort."
    )
    return Table("calibration", "Calibration in numbers", header, rows, note, (0, 1))


def characteristics_tables(run: RunTables) -> Iterator[Table]:
    """Yield each cohort's table of participants by group, the "Table 1" of a paper."""
    for place, (cohort, table) in enumerate(groups(run.table("characteristics"), "cohort")):
        names = list(table["group"].unique())
        sizes = table.groupby("group", observed=True)["n"].max()
        header, rows = ["", *(f"{name} (n = {sizes[name]:g})" for name in names), "p"], []
        for variable, own in groups(table, "variable"):
            p = own["p"].dropna()
            for line, (label, cells) in enumerate(_describe(variable, own)):
                test = p_value(p.iloc[0]) if len(p) and line == 0 else ""
                rows.append([label, *(cells.get(name, "") for name in names), test])
        title = f"Characteristics of the {f'external cohort {cohort}' if cohort else 'participants'}"
        note = "Percentages are of those with a value." if (table["level"] != "").any() else ""
        if table["p"].notna().any():
            note += " p is that of Welch's ANOVA, or of the chi-squared or Fisher's test, and is not corrected."
        else:
            header, rows = header[:-1], [row[:-1] for row in rows]
        yield Table(f"participants_{place}" if place else "participants", title, header, rows, note.strip())


def _describe(variable: str, rows: pd.DataFrame) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield (label, cell by group) for each line of one variable."""
    if (rows["level"] == "").all():
        scale = rows["sd"].max()
        digits = 1 if not 0 < scale < 1 else decimals([scale])
        records = rows.to_dict("records")
        text = {r["group"]: {k: number(r[k], digits) for k in ("mean", "sd", "median", "q1", "q3")} for r in records}
        for label, form in ("mean (SD)", "{mean} ({sd})"), ("median (IQR)", "{median} ({q1} to {q3})"):
            yield f"{variable}, {label}", {group: form.format(**cell) for group, cell in text.items()}
    else:
        for level, own in groups(rows, "level"):
            counts = zip(own["group"], own["count"], own["n"] - own["missing"], strict=True)
            cells = {group: f"{count:g} ({count / max(n, 1):.0%})" for group, count, n in counts}
            yield f"{variable}: {level}, n (%)", cells
    if rows["missing"].any():
        yield f"{variable}, missing", {row.group: f"{row.missing:g}" for row in rows.itertuples()}


def added_value_table(run: RunTables) -> Table:
    rows = []
    for _, row in run.table("added_value").iterrows():
        scores = [number(row[name], run.digits) for name in ("covariates_alone", "combined")]
        test = [with_interval(row, run.digits, "difference"), p_value(row["p_holm"]), _yes_or_no(row["better"])]
        rows.append([row["model"], _seconds(row["window"]), row["covariates"], *scores, *test])
    header = ["model", "window", "covariates", "covariates alone", "with the EEG", "gain", "p", "adds"]
    note = (
        f"Scores are {metric_name(run.metric)}, on the same folds. The gain has a 95% interval. p tests whether the "
        "EEG tells anything about the target once the covariates are known, which it can without a clear gain. It has "
        "Holm's correction over the candidates, and the main result (auto) is a test of its own."
    )
    return Table("added_value", "What the EEG adds to the covariates", header, rows, note, (0, 2))


def adjustment_table(run: RunTables) -> Table:
    checked = run.table("adjustment_checks").to_dict("records")
    rows = [[row["covariate"], p_value(row["p_holm"]), _yes_or_no(row["carried"])] for row in checked]
    note = (
        "p tests whether the model's predictions still follow the column among subjects with the same target, with "
        "Holm's correction. A small cohort can miss what remains."
    )
    return Table("adjustment", "What the adjustment left", ["adjusted for", "p", "still followed"], rows, note)


def confound_table(run: RunTables) -> Table:
    rows = []
    for _, joint in run.table("confounds").iterrows():
        label = f"{joint['source']}: {joint['predictors']}"
        rows.append([label, with_interval(joint, run.digits), p_value(joint["p"]), _yes_or_no(joint["better"])])
        singles = where(run.table("confound_tests"), source=joint["source"])[1:]  # The first is the joint model's.
        for _, one in singles.iterrows() if len(singles) > 1 else []:
            verdict = _yes_or_no(one["associated"])
            rows.append([f"{one['predictor']} alone", with_interval(one, run.digits), p_value(one["p_holm"]), verdict])
    header = ["predictors", metric_name(run.metric), "p", "related to the target"]
    note = (
        "A model that sees no EEG, with 95% intervals. Where it succeeds, an EEG model may be learning the same thing."
    )
    if any(row[0].endswith(" alone") for row in rows):
        note += (
            " A single predictor's p is from a permutation test of any association, with Holm's correction. That of "
            "several is the smallest of theirs and their model's."
        )
    return Table("confounds", "Prediction without EEG", header, rows, note)


def subgroup_table(run: RunTables) -> Table:
    table, rows = run.of_auto("subgroups"), []
    metrics = _metrics(table)
    for (covariate, level), own in groups(table, "covariate", "level"):
        cells, constant = _by_metric(run, own), where(own, metric=run.metric)["baseline"].max()
        scores = [*(cells.get(metric, "") for metric in metrics), number(constant, run.digits)]
        rows.append([f"{covariate}: {level}", f"{own['n'].iloc[0]:g}", *scores])
    header = ["subgroup", "n", *map(metric_name, metrics), f"best constant's {metric_name(run.metric)}"]
    note = "The model's out-of-fold predictions, with 95% intervals."
    return Table("subgroups", "Metrics in each subgroup", header, rows, note)


def recording_tables(run: RunTables) -> Iterator[Table]:
    """Yield each cohort's table of what cleaning did to each recording, with the excluded ones first."""
    header = ["recording", "subject", "minutes kept", "windows dropped", "components removed", "channels repaired"]
    outliers = set(outlying_spectra(run).index)
    for place, (cohort, table) in enumerate({"": run.table("recordings"), **run.external}.items()):
        used, unused = table[table["status"] == "ok"], table[table["status"] != "ok"].fillna({"subject": ""})
        rows = [
            [r.recording, r.subject, "", "", "", "", f"{r.status.capitalize()}: {r.reason}"]
            for r in unused.itertuples()
        ]
        for row in used.to_dict("records"):
            notes = [row["repaired"], row["components"], row["flags"]]
            if not cohort and row["recording"] in outliers:
                notes.append("outlying spectrum")
            if row.get("out_of_distribution") is True:
                notes.append("out of distribution")
            dropped = f"{row['windows_dropped']} of {row['windows_dropped'] + row['windows_kept']}"
            counts = f"{row['minutes_kept']:.1f}", dropped, row["components_removed"], row["channels_repaired"]
            rows.append([row["recording"], row["subject"], *map(str, counts), "; ".join(filter(None, notes))])
        title = f"Quality of each recording of {cohort}" if cohort else "Quality of each recording"
        note = f"{len(used)} of {len(table)} recordings were used. Windows are counted over all lengths."
        yield Table(f"recordings_{place}" if place else "recordings", title, [*header, "notes"], rows, note, (0, 1, 6))
