"""Topographic maps of each feature: its differences between groups, each group's mean, and the subjects behind them."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator

from gadray.errors import InputError
from gadray.features.protocol import Feature
from gadray.features.registry import make_feature
from gadray.job.schema import FeatureEntry, Job
from gadray.printing import feature_name, hertz, listed, p_equals, with_interval
from gadray.report.figures.drawing import GREY, Chart, class_styles
from gadray.report.figures.drawing import panels as subplots
from gadray.report.figures.topomaps import (
    HeadGrid,
    colour_scale,
    diverging_scale,
    electrode_means,
    project_electrodes,
    with_electrodes,
)
from gadray.report.levels import tested_value
from gadray.report.methods import define_feature
from gadray.report.run_tables import RunTables, groups, where
from gadray.stats.baseline_test import ALPHA
from gadray.stats.differences.feature_tests import nuisance_columns

_CORRECTIONS = {
    "fdr": ("q", "the false discovery rate"),
    "max_t": ("corrected p", "the largest statistic"),
    "cluster": ("cluster p", "the mass of clusters"),
}
_MAX_FINDINGS = 6
_MAX_CONTRASTS = 6
_MAX_EDGES = 25
_MIN_EDGES = 5
_PER_LINE = 7
_BIN = re.compile(r"([\d.]+)-([\d.]+) Hz")

Electrodes = Mapping[str, Any]


def group_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the strongest findings and then, for each feature, its effect sizes and its groups' means."""
    differences, contrasts, means, values = (
        where(run.table(f"group_{name}"), window=run.window) for name in ("differences", "contrasts", "means", "values")
    )
    if len(values):
        yield _subjects(run, differences, values)
    electrodes = project_electrodes(run.info.channels) if len(differences) else {}
    if len(electrodes) < 2:
        return
    if "p_corrected" not in differences:
        differences = differences.assign(p_corrected=differences["q"])
    drawn = [
        ("differences", differences, "effect", _differences),
        ("contrasts", contrasts, "effect", _differences),
        ("means", means, "mean", _means),
    ]
    for number, feature in enumerate(differences["feature"].unique(), start=1):
        for name, table, column, draw in drawn:
            if len(rows := where(table, feature=feature)):
                rows = in_panels(run.job, with_electrodes(rows.dropna(subset=column), electrodes))
                if len(rows):
                    yield draw(run, f"{name}_{number}", feature, rows, electrodes)


def in_panels(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in drawing order, with the title of the `panel` that each belongs to.

    A band has its own panel. A frequency bin goes to the first band that holds its centre. Labels such as
    "theta strength" are sorted by their last word, so that one measure's bands stand together.
    """
    panels, measures = {}, {}
    for label in rows["band"].unique():
        band = label
        if label not in job.band_edges and (found := _BIN.fullmatch(label)):
            centre = (float(found[1]) + float(found[2])) / 2
            band = next((name for name, (low, high) in job.bands.items() if low <= centre < high), "other frequencies")
        panels[label] = f"{band} ({hertz(job.band_edges[band])})" if band in job.band_edges else band
        first, _, last = band.rpartition(" ")
        measures[label] = last if first in job.bands and band not in job.bands else ""
    order = list(dict.fromkeys(measures.values()))
    labels = rows["band"].tolist()
    rows = rows.assign(panel=[panels[label] for label in labels])
    return rows.iloc[np.argsort([order.index(measures[label]) for label in labels], kind="stable")]


def head_grid(job: Job, electrodes: Electrodes, rows: list[str], panels: list[str]) -> HeadGrid:
    """Return a grid with a column for each panel, wrapped so that a line holds whole runs of the job's bands."""
    whole_lines = len(panels) > _PER_LINE and len(panels) % len(job.bands) == 0 and 2 < len(job.bands) <= 8
    return HeadGrid(electrodes, rows, panels, len(job.bands) if whole_lines else _PER_LINE)


def _own_and_pairs(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    own = rows["first"] == rows["second"]
    return rows[own], rows[~own]


def _only_homologous(rows: pd.DataFrame) -> bool:
    """Return whether no electrode is in two items, all pairs, as for asymmetry. A map would then be symmetric."""
    items = rows.drop_duplicates("item")
    return len({*items["first"], *items["second"]}) == 2 * len(items)


def _entry(run: RunTables, feature: str) -> FeatureEntry:
    return next(entry for entry in run.job.features if entry.feature == feature)


def _installed(run: RunTables, feature: str) -> Feature | None:
    """Return None for a plug-in that this machine lacks, and for changes, which are not in the feature's unit."""
    try:
        return None if run.job.uses("change") else make_feature(_entry(run, feature))
    except InputError:
        return None


def _effect_name(run: RunTables) -> str:
    return {0: "r", 2: "g"}.get(len(run.info.classes), "η²")


def _how_tested(run: RunTables, rows: pd.DataFrame) -> str:
    """Return a caption's sentences on the model behind these rows of one or more features, and on their correction."""
    text = f"Tests are on {'recording' if run.job.per_recording else 'subject'} means, with windows of {run.window:g} s"
    if "paired" not in rows:  # A run of an earlier release.
        text += ". They allow for no covariate, and q is the false discovery rate over all features together. "
    else:
        text += ", and within people" if rows["paired"].all() else ""
        text += f", allowing for {listed(terms)}. " if (terms := nuisance_columns(run.job)) else ". "
        text += f"They are corrected by {_CORRECTIONS[run.job.differences.correction][1]}, with one family for "
        if rows["feature"].nunique() > 1 or "value" in rows:
            text += "each feature. "
        else:
            tests = where(run.table("group_differences"), window=run.window, feature=rows["feature"].iloc[0])
            text += f"this feature: its {tests['p'].count():,} tests"
            text += " in each pair of classes, all pairs together. " if "reference" in rows else ". "
    text += f"{tested_value(run.job)} ".lstrip()
    if len(where(run.table("checks"), check="lengths")):
        text += "Only each recording's start was used, since the amount of signal differs with the target. "
    return text


def _subjects(run: RunTables, differences: pd.DataFrame, values: pd.DataFrame) -> Chart:
    """Return a dot for each subject in the strongest findings: by class, or against a continuous target."""
    names, correction = ["feature", "band", "item"], run.job.differences.correction
    found = differences.merge(values.drop_duplicates(names)[[*names, "value"]])
    found = found.assign(size=-found["statistic"].abs()).sort_values(["p_corrected", "size"]).head(_MAX_FINDINGS)
    order = list(dict.fromkeys([*run.table("group_means")["group"], *values["group"].fillna("")]))
    styles, columns = class_styles(run.info.classes, order), min(len(found), 3)
    lines = math.ceil(len(found) / columns)
    figure, grid = subplots(lines, columns, 0.4 + 3.1 * columns, 0.2 + 3 * lines)
    for axes in grid.flat[len(found) :]:
        axes.remove()
    for axes, (_, finding) in zip(grid.flat, found.iterrows(), strict=False):
        rows, x = where(values, **finding[names]), "target"
        if run.info.classes:
            spread = np.random.default_rng(0).uniform(-0.17, 0.17, len(rows))[pd.factorize(rows["subject"])[0]]
            rows, x = rows.assign(x=rows["group"].map(order.index) + spread), "x"
            axes.set_xticks(range(len(order)), order)
            axes.set_xlim(-0.5, len(order) - 0.5)
            for _, own in groups(rows.sort_values("x"), "subject") if finding["paired"] else []:
                axes.plot(own["x"], own["value"], color=GREY, linewidth=0.5, alpha=0.5)
            for name, median in rows.groupby("group")["value"].median().items():
                axes.plot(order.index(name) + np.array([-0.3, 0.3]), [median] * 2, color="black", zorder=3)
        else:
            axes.set_xlabel(run.target)
        for name, own in groups(rows.fillna({"group": ""}), "group"):
            axes.plot(own[x], own["value"], linestyle="", markersize=4, alpha=0.75, label=name or None, **styles[name])
        feature = _installed(run, finding["feature"])
        if feature and feature.from_table(np.ones(1)) != 1 and rows["value"].max() > 10 * rows["value"].min() > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        unit = feature.unit(finding["band"]) if feature else ""
        axes.set_ylabel(
            "change in " * run.job.uses("change") + feature_name(finding["feature"]) + (f" ({unit})" if unit else "")
        )
        p = _CORRECTIONS[correction][0] + p_equals(finding["p_corrected"]).removeprefix("p")
        effect = f"{_effect_name(run)} = {with_interval(finding, column='effect')}"
        axes.set_title(f"{finding['band']}, {finding['item']}: {p}\n{effect}", fontsize=9)
    if not run.info.classes and len(order) > 1:
        grid[0, 0].legend(fontsize=8)
    caption = f"Each dot is a {'recording' if run.job.per_recording else 'subject'}, without any adjustment. "
    caption += "Bars are medians. " if run.info.classes else ""
    caption += "Thin lines join one person's recordings. " if found["paired"].any() else ""
    caption += _how_tested(run, found)
    caption += "These findings were picked as the strongest, one at most for each feature and band, so their effects "
    caption += "are overestimates." + ("" if (found["p_corrected"] < ALPHA).any() else " None passes the correction.")
    if related := [row["control"] for row in run.table("controls").to_dict("records") if row["related"]]:
        caption += (
            f" They need not come from the brain: negative controls go with the target too ({', '.join(related)})."
        )
    return Chart("differences_subjects", "The subjects behind the strongest findings", caption, figure)


def _differences(run: RunTables, name: str, feature: str, rows: pd.DataFrame, electrodes: Electrodes) -> Chart:
    """Return one feature's effect sizes: a topographic map per band, and the strongest pairs for connectivity.

    Rows of group_contrasts get these for each pair of classes.
    """
    classes, by_pair = run.info.classes, "reference" in rows
    contrasts = {"": rows}
    if by_pair:
        contrasts = {f"{group} - {other}": part for (group, other), part in groups(rows, "group", "reference")}
    signed = by_pair or len(classes) <= 2
    scale = diverging_scale(rows["effect"]) if signed else colour_scale("Reds", 0, rows["effect"].max())
    has_own, has_pairs = (len(part) > 0 for part in _own_and_pairs(rows))
    has_maps = not _only_homologous(rows)
    titles, shown = list(rows["panel"].unique()), list(contrasts)[:_MAX_CONTRASTS]
    kinds = ["electrodes"] * has_maps + ["pairs"] * has_pairs
    grid = head_grid(run.job, electrodes, [contrast or kind for contrast in shown for kind in kinds], titles)
    passes = f"{_CORRECTIONS[run.job.differences.correction][0]} < {ALPHA}"
    for place, contrast in enumerate(shown):
        for title, in_panel in groups(contrasts[contrast], "panel"):
            own, pairs = _own_and_pairs(in_panel.assign(passed=in_panel["p_corrected"] < ALPHA))
            row, column = place * len(kinds), titles.index(title)
            if has_maps:
                marked = set(own.loc[own["passed"], "first"])
                grid.map(grid.at(row, column), electrode_means(own if has_own else pairs, "effect"), scale, marked)
            if has_pairs:
                pairs = pairs.assign(size=-pairs["effect"].abs()).sort_values(["p_corrected", "p", "size"])
                pairs = pairs.drop_duplicates(["first", "second"])
                passed = int(pairs["passed"].sum())
                drawn = pairs.head(min(max(passed, _MIN_EDGES), _MAX_EDGES) if has_maps else len(pairs))
                edges = [(pair.first, pair.second, pair.effect, pair.passed) for pair in drawn.itertuples()]
                at = grid.at(row + len(kinds) - 1, column)
                grid.edges(at, edges, scale, labelled=place == column == 0)
                grid.note(at, f"{passed} of {len(pairs)} at {passes}".replace("at c", "at\nc"))
    effect = {0: "Pearson r", 2: f"Hedges' g,\n{' minus '.join(classes[::-1])}"}.get(len(classes), "η²")
    grid.colour_bars((scale, "Hedges' g" if by_pair else effect))

    caption = f"The feature is {define_feature(_entry(run, feature))}. {_how_tested(run, rows)}"
    if has_own:
        caption += f"White dots mark electrodes at {passes}. "
    elif has_maps:
        caption += "Maps show each electrode's mean over its pairs. "
    if has_pairs:
        which = f"each band's strongest pairs, {_MAX_EDGES} at most" if has_maps else "the pairs"
        caption += f"Lines are {which}: solid at {passes}, and otherwise dotted. "
    if run.job.differences.correction == "cluster":
        caption += "A cluster's p holds for it as a whole, and not for its extent or any one of its members. "
    if rows["band"].nunique() > len(titles):
        caption += "A map is the mean over the band's frequency bins. Dots and lines show the bin with the lowest p. "
    if len(shown) < len(contrasts):
        caption += f"These are {len(shown)} of {len(contrasts)} pairs; store.group_contrasts() has them all."
    title = "Pairs of classes" if by_pair else "Group differences" if classes else "Correlation with the score"
    return Chart(name, f"{title}: {feature_name(feature)}", caption.strip(), grid.figure)


def _means(run: RunTables, name: str, feature: str, rows: pd.DataFrame, electrodes: Electrodes) -> Chart:
    """Return each group's mean map in each band, and under them each group's change from the first group."""
    own, pairs = _own_and_pairs(rows)
    rows, as_edges = own if len(own) else pairs, _only_homologous(rows)
    reference, *others = classes = list(rows["group"].unique())
    # A quantity that can be zero or negative, such as a logarithm, has no meaningful relative change.
    relative = bool((rows["mean"] > 0).all() and rows["relative_change"].notna().all())
    changed = others if relative else []
    bands, installed = groups(rows, "panel"), _installed(run, feature)
    grid = head_grid(run.job, electrodes, [*classes, *(f"{c}, change" for c in changed)], [title for title, _ in bands])

    changes = {}
    for column, (_, in_panel) in enumerate(bands):
        means = {group: pd.Series(electrode_means(part, "mean")) for group, part in groups(in_panel, "group")}
        low, high = min(map(min, means.values())), max(map(max, means.values()))
        unit = installed.unit(in_panel["band"].iloc[0]) if installed else ""
        scale = colour_scale("viridis", low, high)
        for row, group in enumerate(classes):
            if as_edges:
                edges = [(e.first, e.second, e.mean, True) for e in where(in_panel, group=group).itertuples()]
                grid.edges(grid.at(row, column), edges, scale, labelled=row == column == 0)
            elif group in means:
                grid.map(grid.at(row, column), means[group].to_dict(), scale)
        grid.colour_strip(grid.at(len(classes) - 1, column), scale, f"{low:.3g} to {high:.3g} {unit}".strip())
        for row, group in enumerate(changed, start=len(classes)):
            if group in means and reference in means:
                changes[row, column] = 100 * (means[group] / means[reference] - 1)
    if changes:
        change_scale = diverging_scale(pd.concat(changes.values()))
        for cell, change in changes.items():
            grid.map(grid.at(*cell), change.to_dict(), change_scale)
        grid.colour_bars((change_scale, f"% change\nfrom {reference}"))

    caption = "Each group's mean, without any adjustment. The groups share the colour scale under each column."
    caption += f" {tested_value(run.job)}".rstrip()
    if not len(own) and not as_edges:
        caption += " Maps show each electrode's mean over its pairs."
    if changes:
        caption += f" The relative change is a group's mean minus that of {reference}, as a percentage of the latter."
    return Chart(name, f"Group means: {feature_name(feature)}", caption, grid.figure)
