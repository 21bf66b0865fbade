"""Figures of the hyperparameter search and of joint feature selection."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gadray.printing import counted
from gadray.report.figures.drawing import BLUE, GREY, VERMILION, Chart, NotebookFigure, panels
from gadray.report.run_tables import RunTables, groups
from gadray.stats.metrics import higher_is_better, metric_name

_PER_ROW = 4
_MAX_MODELS = 6
_MAX_PARAMETERS = 6
_MAX_TICKS = 8
_CHEAP_FITS = "The scores of a race are those of its cheaper fits."


def search_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the figures of the trials, the hyperparameters and the selection curve, each if the run has its table."""
    if len(trials := run.at_window(run.table("trials"))):
        yield _trials(run, trials)
        yield from _hyperparameters(run, trials)
    if len(curves := run.at_window(run.table("selection_curve"))):
        yield _selection_curves(run, curves)


def _trials(run: RunTables, trials: pd.DataFrame) -> Chart:
    figure, by_model = _model_panels(run, trials, "trial")
    for axes, rows in by_model:
        ranked = _comparable(rows)
        scores = ranked.pivot(index="trial", columns=["repeat", "fold"], values="score")
        best = (scores.cummax() if higher_is_better(run.job.objective) else scores.cummin()).ffill()
        axes.scatter(ranked["trial"] + 1, ranked["score"], color=GREY, s=12, alpha=0.6, linewidths=0)
        axes.plot(best.index + 1, best.mean(axis=1), color=BLUE, linewidth=2)
        finalists = rows[(rows["status"] == "ok") & ~rows.index.isin(ranked.index)]
        axes.scatter(finalists["trial"] + 1, finalists["score"], color=VERMILION, marker="*", s=50, linewidths=0)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    caption = "Dots are trials, scored on the inner folds. The line is the best so far, averaged over the outer folds."
    if (trials["status"] == "screened").any():
        caption += f" {_CHEAP_FITS} Stars are its finalists, fitted in full."
    if cut := (trials["status"] == "dropped").sum():
        caption += f" Not shown: {counted(cut, 'trial')} that the race dropped early."
    if failed := (trials["status"] == "failed").sum():
        caption += f" Of these trials {failed} failed: store.trials() gives the reasons."
    return Chart("trials", "The search's trials", caption, figure)


def _comparable(trials: pd.DataFrame) -> pd.DataFrame:
    """Return one model's trials that ran alike on every inner fold: a race's cheap ones, or else the full ones."""
    screened = trials["status"] == "screened"
    return trials[screened if screened.any() else trials["status"] == "ok"].dropna(subset="score")


def _hyperparameters(run: RunTables, trials: pd.DataFrame) -> Iterator[Chart]:
    """Yield the trials' inner scores against each hyperparameter that varied, with a row for each model."""
    family = {entry.label: entry.model for entry in run.job.models}
    searched: list[tuple[bool, str, pd.DataFrame, pd.DataFrame]] = []
    for model, rows in ((model, _comparable(own)) for model, own in groups(trials, "model")):
        values = pd.DataFrame(map(json.loads, rows["params"]))
        if names := [name for name in values if values[name].astype(str).nunique() > 1][:_MAX_PARAMETERS]:
            later = any(family[model] == family[other] for _, other, *_ in searched)
            searched.append((later, model, rows, values[names]))
    shown = sorted(searched, key=lambda row: row[0])[:_MAX_MODELS]  # One model of each family comes first.
    if not shown:
        return
    columns = max(len(values.columns) for *_, values in shown)
    width, height = max(4.2, 1 + 1.65 * columns), 0.3 + 1.9 * len(shown)
    # Laid out by hand: constrained layout would take seconds for this many panels.
    figure = NotebookFigure(figsize=(width, height))
    margins = {"left": 0.95 / width, "right": 1 - 0.15 / width, "top": 1 - 0.3 / height, "bottom": 0.5 / height}
    grid = figure.add_gridspec(len(shown), columns, hspace=0.45, wspace=0.18, **margins)
    for line, (_, model, rows, values) in enumerate(shown):
        scores = rows["score"].to_numpy()
        best = scores.argmax() if higher_is_better(run.job.objective) else scores.argmin()
        for column, name in enumerate(values):
            axes = figure.add_subplot(grid[line, column])
            x = _place_on_axis(axes, values[name])
            axes.scatter(x, scores, color=BLUE, s=8, alpha=0.4, linewidths=0)
            axes.scatter(x[best], scores[best], color=VERMILION, marker="*", s=60)
            axes.set_xlabel(name, fontsize=8)
            axes.tick_params(labelsize=7, labelleft=column == 0)
            axes.yaxis.set_major_locator(MaxNLocator(3))
            if column == 0:
                axes.set_ylabel(f"{model}\n{metric_name(run.job.objective)}", fontsize=8)
    caption = "Each dot is a trial of some outer fold, scored on that fold's inner folds. The star is the best trial."
    if any((rows["status"] == "screened").any() for _, _, rows, _ in shown):
        caption += f" {_CHEAP_FITS} Those cannot show how a booster's learning rate matters."
    if len(searched) > len(shown):
        caption += f" These are {len(shown)} of {len(searched)} models; store.trials() has them all."
    yield Chart("hyperparameters", "Score against each hyperparameter", caption, figure)


def _place_on_axis(axes: Any, values: pd.Series) -> Any:
    """Set the x axis's ticks for a hyperparameter, and return where each of its values lies."""
    numeric = values.dtype.kind in "if" and values.notna().all()
    if not numeric or values.nunique() <= _MAX_TICKS // 2:
        places, labels = pd.factorize(values if numeric else values.astype(str), sort=True)
        axes.set_xticks(range(len(labels)), [f"{label:.3g}" if numeric else label for label in labels])
        axes.set_xlim(-0.5, len(labels) - 0.5)
        return places
    if values.min() > 0 and values.max() > 15 * values.min() and values.dtype.kind == "f":
        axes.xaxis.set_major_locator(MaxNLocator(3, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{10**exponent:.4g}"))
        return np.log10(values.to_numpy())
    axes.xaxis.set_major_locator(MaxNLocator(4 if values.abs().max() > 0.01 else 2, integer=values.dtype.kind == "i"))
    return values.to_numpy()


def _selection_curves(run: RunTables, curves: pd.DataFrame) -> Chart:
    figure, by_model = _model_panels(run, curves, "features kept")
    for axes, rows in by_model:
        scores = rows.pivot(index="size", columns=["repeat", "fold"], values="score")
        axes.plot(scores.index, scores, color=GREY, linewidth=0.7, alpha=0.5)
        axes.plot(scores.index, scores.mean(axis=1), color=BLUE, linewidth=2)
        axes.scatter(*rows.loc[rows["chosen"], ["size", "score"]].T.to_numpy(), color=VERMILION, s=22, zorder=3)
    caption = (
        "The ensemble's score inside each outer fold's training data (grey), their mean (blue) and the size that "
        "each fold kept (dots). The features were ranked on the same data, so these scores are optimistic."
    )
    return Chart("selection", "Score against the number of features", caption, figure)


def _model_panels(run: RunTables, table: pd.DataFrame, xlabel: str) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """Return a figure with one labelled panel per model, and each panel with that model's rows."""
    by_model = groups(table, "model")
    columns = min(len(by_model), _PER_ROW)
    lines = math.ceil(len(by_model) / columns)
    figure, grid = panels(lines, columns, max(5, 2.2 * columns + 0.6), 2.5 * lines + 0.3, sharey=True)
    for axes in grid.flat[len(by_model) :]:
        axes.set_axis_off()
    for axes in grid[:, 0]:
        axes.set_ylabel(f"inner {metric_name(run.job.objective)}")
    for axes, (model, rows) in zip(grid.flat, by_model, strict=False):
        axes.set(title=f"{model}, {rows['window'].iloc[0]:g} s", xlabel=xlabel)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure, [(axes, rows) for axes, (_, rows) in zip(grid.flat, by_model, strict=False)]
