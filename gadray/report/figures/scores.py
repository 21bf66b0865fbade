"""Figures of performance: scores by model, window length and split, and predictions against true values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gadray.job.schema import AUTO, BASELINE
from gadray.report.figures.drawing import BLUE, GREY, Chart, legend, line_styles, panels
from gadray.report.run_tables import RunTables
from gadray.stats.headline import LEVEL_NAMES, metric_name
from gadray.stats.metrics import predicted_class
from gadray.stats.predictions import numbers

_MAX_LINES = 11


def score_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the figures of performance, or none if the job has only the baseline."""
    if not run.models:
        return
    yield _scores(run)
    if len(run.info.job.evaluation.splits) == 2:
        yield _splits(run)
    predictions = _auto_predictions(run)
    yield _confusion_and_roc(run, predictions) if run.info.classes else _predicted_against_true(run, predictions)


def _scores(run: RunTables) -> Chart:
    figure, axes = panels(1, 1, 8, _height(run))
    _draw_scores(run, axes[0, 0], run.split, run.level)
    if _by_length(run):
        legend(figure, axes[0, 0])
    title = "Score against window length" if _by_length(run) else "Score of each model"
    caption = f"Bars{' and the grey band' * _by_length(run)} are 95% intervals from resampling subjects. "
    caption += "auto chooses a model and a window length in each fold, without seeing any test score."
    return Chart("scores", title, caption, figure)


def _splits(run: RunTables) -> Chart:
    figure, axes = panels(1, 2, 9, _height(run), sharex=True, sharey=True)
    titles = {"subject": "By subject: new people", "segment": "By segment: people seen in training"}
    for panel, (split, title) in zip(axes[0], titles.items(), strict=True):
        _draw_scores(run, panel, split, "epoch")
        panel.set_title(title)
    axes[0, 1].set_ylabel("")
    if _by_length(run):
        legend(figure, axes[0, 0])
    caveat = run.results.loc[run.results["split"] == "segment", "caveat"].iloc[0]
    return Chart("splits", "The two splits side by side", f"Both are scored per window. {caveat}", figure)


def _by_length(run: RunTables) -> bool:
    """Return whether scores are drawn as lines over window length, not as one row per model."""
    return len(run.info.job.windows.seconds) > 1 and len(run.models) <= _MAX_LINES


def _height(run: RunTables) -> float:
    return 4 if _by_length(run) else 1.2 + 0.26 * len(run.fits.drop_duplicates(["model", "window"]))


def _draw_scores(run: RunTables, axes: Any, split: str, level: str) -> None:
    rows = run.results[(run.results["split"] == split) & (run.results["level"] == level)]
    better = "higher" if run.info.classes else "lower"
    label = f"{metric_name(run.metric)} per {LEVEL_NAMES[level]} ({better} is better)"
    (_draw_lines if _by_length(run) else _draw_dots)(run, axes, rows, label)


def _draw_lines(run: RunTables, axes: Any, rows: pd.DataFrame, label: str) -> None:
    lengths = sorted(run.info.job.windows.seconds)
    spread = min(0.4 * min(np.diff(lengths)), 0.08 * np.ptp(lengths))  # Side by side, so that no bar hides another.
    shifts = (np.arange(len(run.models)) - (len(run.models) - 1) / 2) * spread / len(run.models)
    auto = rows[rows["model"] == AUTO].iloc[0]
    axes.axhspan(auto["ci_low"], auto["ci_high"], color="#000000", alpha=0.06, linewidth=0)
    axes.axhline(auto["mean"], color="#000000", linewidth=1.5, label=AUTO)
    for (model, line_style), shift in zip(line_styles(run.models).items(), shifts, strict=True):
        own = rows[rows["model"] == model].sort_values("window")
        axes.vlines(
            own["window"] + shift, own["ci_low"], own["ci_high"], color=line_style["color"], linewidth=1, alpha=0.6
        )
        axes.plot(own["window"] + shift, own["mean"], label=model, markersize=5, linewidth=1.3, **line_style)
    axes.axhline(rows.loc[rows["model"] == BASELINE, "mean"].mean(), color=GREY, linestyle="--", label=BASELINE)
    axes.set(xlabel="window length (s)", ylabel=label, xticks=lengths)
    axes.grid(axis="y")


def _draw_dots(run: RunTables, axes: Any, rows: pd.DataFrame, label: str) -> None:
    several = len(run.info.job.windows.seconds) > 1
    names = [f"{r.model}, {r.window:g} s" if several and r.model != AUTO else r.model for r in rows.itertuples()]
    colours = [{AUTO: "#000000", BASELINE: GREY}.get(model, BLUE) for model in rows["model"]]
    axes.hlines(range(len(rows)), rows["ci_low"], rows["ci_high"], color=colours, linewidth=1.3)
    axes.scatter(rows["mean"], range(len(rows)), color=colours, zorder=3, s=24)
    axes.axvline(rows.loc[rows["model"] == BASELINE, "mean"].mean(), color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlabel=label, ylim=(len(rows) - 0.4, -0.6))
    axes.grid(axis="x")


def _auto_predictions(run: RunTables) -> pd.DataFrame:
    """Return `auto`'s out-of-fold predictions, averaged over windows: one row per subject and repeat."""
    rows = run.store.predictions(run.info.id)
    rows = rows[(rows["model"] == AUTO) & (rows["split"] == run.split)]
    values = [f"proba_{name}" for name in run.info.classes] or ["predicted"]
    return rows.groupby(["repeat", "subject", "true"])[values].mean().reset_index()


def _predicted_against_true(run: RunTables, predictions: pd.DataFrame) -> Chart:
    figure, axes = panels(1, 1, 5, 4.6)
    subjects = predictions.groupby(["subject", "true"])["predicted"].agg(["mean", "min", "max"]).reset_index()
    panel, column = axes[0, 0], run.info.job.target.column if run.info.job.target else ""
    low, high = subjects[["true", "min"]].min(axis=None), subjects[["true", "max"]].max(axis=None)
    panel.plot([low, high], [low, high], color=GREY, linestyle="--", linewidth=1)
    panel.vlines(subjects["true"], subjects["min"], subjects["max"], color=BLUE, alpha=0.35, linewidth=1)
    panel.scatter(subjects["true"], subjects["mean"], color=BLUE, s=22, alpha=0.85, linewidths=0)
    panel.set(xlabel=f"true {column}", ylabel=f"predicted {column}", aspect="equal")
    caption = "Each dot is a subject's out-of-fold prediction by auto. A perfect model would lie on the dashed line."
    if predictions["repeat"].nunique() > 1:
        caption += " Bars span the repeats."
    return Chart("predictions", "Predicted against true", caption, figure)


def _confusion_and_roc(run: RunTables, predictions: pd.DataFrame) -> Chart:
    from sklearn.metrics import confusion_matrix, roc_curve

    classes = list(run.info.classes)
    probabilities = predictions[[f"proba_{name}" for name in classes]].to_numpy()
    true, repeats = numbers(predictions["true"], classes), predictions["repeat"].to_numpy()
    counts = confusion_matrix(true, predicted_class(probabilities), labels=range(len(classes))) / len(set(repeats))
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)

    figure, axes = panels(1, 2, 9, 4.1)
    matrix, roc = axes[0]
    matrix.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{round(counts[row, column], 1):g}\n{share:.0%}"
        matrix.text(column + 0.5, row + 0.5, text, ha="center", va="center", color="white" if share > 0.55 else "black")
    middles = np.arange(len(classes)) + 0.5
    slant = {"rotation": 30, "ha": "right"} if max(map(len, classes)) * len(classes) > 30 else {}
    matrix.set_xticks(middles, classes, **slant)
    matrix.set_yticks(middles, classes)
    matrix.set(xlabel="predicted", ylabel="true", aspect="equal", ylim=(len(classes), 0))

    handles = {}
    for name, line_style in line_styles(classes[1:] if len(classes) == 2 else classes).items():
        number = classes.index(name)
        for repeat in np.unique(repeats):
            members = true[repeats == repeat] == number
            if members.any() and not members.all():
                false_rate, true_rate, _ = roc_curve(members, probabilities[repeats == repeat, number])
                (handles[name],) = roc.plot(false_rate, true_rate, alpha=0.7, markersize=4, linewidth=1.2, **line_style)
    roc.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    roc.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    roc.legend(handles.values(), handles, title="against the rest", loc="lower right", fontsize=9)
    caption = (
        "auto's out-of-fold predictions per subject. Left: subjects, averaged over the repeats, and their share "
        "of each true class. Right: a ROC curve for each repeat."
    )
    return Chart("predictions", "Confusion matrix and ROC", caption, figure)
