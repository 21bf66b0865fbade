"""The specification curve: every variant's main result in order, above the choices that gave it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gadray.report.figures.drawing import BLUE, GREY, Chart, panels
from gadray.report.run_tables import groups
from gadray.report.variants import choice_text, varied_keys
from gadray.stats.metrics import higher_is_better, metric_name


def specification_charts(variants: pd.DataFrame) -> Iterator[Chart]:
    """Yield a curve for each target. Where only the targets vary, those with one metric share a figure."""
    by_target = variants.groupby(["outcome", "metric"]).size().max() > 1
    for number, (_, rows) in enumerate(groups(variants, *["outcome"] * int(by_target), "metric"), start=1):
        yield _curve(rows, f"specification_curve_{number}".removesuffix("_1"))


def _curve(rows: pd.DataFrame, name: str) -> Chart:
    metric, outcomes = rows["metric"].iloc[0], ", ".join(rows["outcome"].unique())
    keys = [key for key in varied_keys(rows) if rows[key].nunique() > 1] or ["outcome"]
    choices = [(key, value) for key in keys for value in rows[key].unique()]
    rows = rows.sort_values("mean", ascending=higher_is_better(metric), kind="stable")
    x, passed, lower = np.arange(len(rows)), rows["better"].to_numpy(bool), 0.24 * len(choices) + 0.2
    width, size = min(5 + 0.3 * len(rows), 9.5), 6 if len(rows) < 50 else 3
    figure, ((top,), (bottom,)) = panels(2, 1, width, 3.1 + lower, sharex=True, height_ratios=[2.8, lower])

    top.vlines(x, rows["ci_low"], rows["ci_high"], color=BLUE, linewidth=1.2)
    top.plot(x[passed], rows["mean"][passed], "o", color=BLUE, markersize=size)
    top.plot(x[~passed], rows["mean"][~passed], "o", color=BLUE, markerfacecolor="white", markersize=size)
    top.hlines(rows["baseline"], x - 0.5, x + 0.5, color="black", linewidth=1)
    if one_target := rows["outcome"].nunique() == 1:
        top.axhline(rows["mean"].median(), color=GREY, linestyle="--", linewidth=1)
    top.set_ylabel(metric_name(metric))
    top.tick_params(bottom=False)
    for place, (key, value) in enumerate(choices):
        used = x[(rows[key] == value).to_numpy()]
        bottom.plot(used, np.full(len(used), place), "s", color="black", markersize=size - 1)
        if place and key != choices[place - 1][0]:
            bottom.axhline(place - 0.5, color=GREY, linewidth=0.5)
    bottom.set_yticks(range(len(choices)), [f"{key}: {choice_text(value)}"[:60] for key, value in choices], fontsize=9)
    bottom.set(ylim=(len(choices) - 0.5, -0.5), xlim=(-0.5, len(rows) - 0.5), xticks=[], xlabel="variants, in order")
    bottom.grid(axis="y")
    caption = "Each variant's main result with its 95% interval, filled where it beats chance. The black line is the "
    caption += f"baseline{', and the dashed one the median' * one_target}. The squares mark each variant's choices."
    return Chart(name, f"Specification curve: {outcomes}", caption, figure)
