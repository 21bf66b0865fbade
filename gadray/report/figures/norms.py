"""Figures of the deviations from the norms, and of the microstate maps."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gadray.printing import feature_name
from gadray.report.figures.drawing import GREY, Chart, class_styles, panels
from gadray.report.figures.group_maps import head_grid, in_panels
from gadray.report.figures.topomaps import (
    HeadGrid,
    colour_scale,
    diverging_scale,
    electrode_means,
    project_electrodes,
    with_electrodes,
)
from gadray.report.norms import REFERENCE, by_group
from gadray.report.run_tables import RunTables, groups
from gadray.stats.norms import BEYOND

_MOST_GROUPS = 4


def deviation_charts(run: RunTables) -> Iterator[Chart]:
    """Yield how much each recording deviates and then, for each feature, where each group does."""
    if (table := run.table("deviations")).empty:
        return
    yield _amounts(run, table)
    electrodes = project_electrodes(run.info.channels)
    for number, (feature, rows) in enumerate(groups(table, "feature"), start=1):
        named = by_group(rows)
        shares = [
            own.assign(above=100 * (own["z"] > BEYOND), below=100 * (own["z"] < -BEYOND))
            .groupby(["band", "item"], observed=True, sort=False)[["above", "below"]]
            .mean()
            .reset_index()
            .assign(group=name)
            for name, own in named[1 : _MOST_GROUPS + 1] or named
        ]
        if len(places := with_electrodes(pd.concat(shares), electrodes)) and len(electrodes) > 1:
            yield _places(run, f"deviations_{number}", feature, in_panels(run.job, places), electrodes)


def _amounts(run: RunTables, table: pd.DataFrame) -> Chart:
    named = by_group(table)
    figure, ((axes,),) = panels(1, 1, 2.5 + 1.2 * len(named), 3.4)
    styles, rng = class_styles(run.info.classes, [name for name, _ in named[1:]]), np.random.default_rng(0)
    for place, (name, own) in enumerate(named):
        shares = 100 * (own["z"].abs() > BEYOND).groupby(own["recording"], observed=True).mean()
        style = {"color": GREY, "marker": "o"} if name == REFERENCE else styles[name]
        axes.plot(place + rng.uniform(-0.2, 0.2, len(shares)), shares, linestyle="", markersize=4, alpha=0.75, **style)
        axes.plot([place - 0.3, place + 0.3], [shares.median()] * 2, color="black")
    axes.axhline(5, color=GREY, linestyle="--", linewidth=1)
    axes.set_xticks(range(len(named)), [name for name, _ in named])
    axes.set(ylabel=f"values beyond z = {BEYOND} (%)", xlim=(-0.5, len(named) - 0.5))
    caption = (
        "Each dot is a recording, scored by norms that never saw its subject. Bars are medians, and the dashed line is "
        "the mean that chance gives. Neighbouring values move together, so a healthy person can have many more."
    )
    return Chart("deviations", "How much each person deviates", caption, figure)


def _places(run: RunTables, name: str, feature: str, rows: pd.DataFrame, electrodes: dict[str, np.ndarray]) -> Chart:
    titles, named = list(rows["panel"].unique()), groups(rows, "group")
    lines = [(group, own, side) for group, own in named for side in ("above", "below")]
    grid = head_grid(run.job, electrodes, [f"{group}, {side}" for group, _, side in lines], titles)
    maps = {
        (line, titles.index(title), side): electrode_means(part, side)
        for line, (_, own, side) in enumerate(lines)
        for title, part in groups(own, "panel")
    }
    highest = max(20, *(max(values.values()) for values in maps.values()))
    scales = {"above": colour_scale("Reds", 0, highest), "below": colour_scale("Blues", 0, highest)}
    for (line, column, side), values in maps.items():
        grid.map(grid.at(line, column), values, scales[side])
    grid.colour_bars(*((scale, f"% {side}") for side, scale in scales.items()))
    caption = (
        f"The share of each group's recordings with z above {BEYOND}, or below -{BEYOND}, at each place. Chance gives "
        "2.5% on each side. Patients may each differ from the norm without differing at the same place."
    )
    if (rows["first"] != rows["second"]).any():
        caption += " Maps show each electrode's mean over its pairs."
    return Chart(name, f"Where they deviate: {feature_name(feature)}", caption, grid.figure)


def microstate_chart(run: RunTables) -> Chart | None:
    if (table := run.table("microstate_maps")).empty:
        return None
    classes = groups(table, "class")
    grid, scale = (
        HeadGrid(project_electrodes(run.info.channels), [""], [n for n, _ in classes]),
        diverging_scale(table["value"]),
    )
    for column, (_, own) in enumerate(classes):
        grid.map(grid.at(0, column), dict(zip(own["item"], own["value"], strict=True)), scale)
        likeness = "" if pd.isna(r := own["likeness"].iloc[0]) else f", likeness {r:.2f}"
        grid.note(grid.at(0, column), f"{own['explained_variance'].iloc[0]:.0%}{likeness}")
    total = table.drop_duplicates("class")["explained_variance"].sum()
    caption = (
        f"Together the maps explain {total:.0%} of the variance at the peaks of the global field power, and each one's "
        "share stands under it. Polarity has no meaning. A to D are named after the usual class that each is most "
        "like: with a likeness (correlation) under about 0.7, the name says little. These maps are from the whole "
        "cohort, without its labels, and serve the tests of single features. Each model fits its own on its training "
        "subjects, and norms on their reference subjects."
    )
    return Chart("microstates", "Microstate maps", caption, grid.figure)
