"""The figures of one person's sheet, each as wide as a page of A4."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gadray.export.cohort_summary import SpectrumRange, spectrum_db
from gadray.export.predictor import Examined
from gadray.job.schema import Job
from gadray.printing import decimals, feature_name, number
from gadray.report.figures.drawing import BLUE, GREY, VERMILION, panels
from gadray.report.figures.group_maps import in_panels
from gadray.report.figures.topomaps import (
    HeadGrid,
    colour_scale,
    diverging_scale,
    electrode_means,
    project_electrodes,
    with_electrodes,
)
from gadray.report.run_tables import groups
from gadray.stats.norms import BEYOND

_WIDTH = 7.0
_MOST_MAPS, _PER_LINE = 14, 7
_REGIONS = ["frontal", "central", "temporal", "parietal", "occipital", "other"]


def prediction_figure(
    held_out: dict[str, list[float]], value: float, interval: tuple[float, float] | None, label: str
) -> Figure:
    """Return the prediction as a line through each group's held-out predictions."""
    figure, ((axes,),) = panels(1, 1, _WIDTH, min(1.0 + 0.36 * len(held_out), 2.6))
    rng = np.random.default_rng(0)
    for place, values in enumerate(held_out.values()):
        axes.plot(values, place + rng.uniform(-0.25, 0.25, len(values)), "o", color=BLUE, markersize=3.5, alpha=0.6)
    if interval:
        axes.axvspan(*interval, color=VERMILION, alpha=0.12, linewidth=0)
    else:
        axes.set_xlim((-0.02, 1.02) if label.startswith("probability") else None)
    axes.axvline(value, color=VERMILION, linewidth=2)
    axes.annotate(
        "this person", (value, 1), xycoords=("data", "axes fraction"), ha="center", va="bottom", color=VERMILION
    )
    axes.set_yticks(range(len(held_out)), [f"{name[:30]} (n = {len(own)})" for name, own in held_out.items()])
    axes.set(xlabel=label, ylim=(len(held_out) - 0.5, -0.5))
    return figure


def spectrum_figure(recordings: list[Examined], usual: SpectrumRange | None) -> Figure:
    figure, ((axes,),) = panels(1, 1, _WIDTH, 2.3)
    relative = bool(usual and usual.relative)
    if usual:
        axes.fill_between(
            usual.frequencies, usual.low, usual.high, color=BLUE, alpha=0.18, linewidth=0, label="usual range"
        )
        axes.plot(usual.frequencies, usual.middle, color=BLUE, linewidth=1, label="mean")
    for part, dashes in zip(recordings, ("-", "--", ":", "-."), strict=False):
        power, label = spectrum_db(part.summary.spectrum, relative), part.recording.level or "this person"
        axes.plot(part.summary.frequencies, power, color=VERMILION, linestyle=dashes, linewidth=1.8, label=label)
    axes.set(xlabel="frequency (Hz)", ylabel="dB above own mean" if relative else "dB re 1 µV²/Hz")
    axes.margins(x=0)
    axes.legend(fontsize=8, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def deviation_figure(job: Job, channels: tuple[str, ...], deviations: pd.DataFrame) -> Figure | None:
    """Return a map of z for each band, with single electrodes' features first. None if nothing lies on the scalp."""
    electrodes = project_electrodes(channels)
    rows = with_electrodes(deviations.dropna(subset="z"), electrodes)
    if rows.empty or len(electrodes) < 2:
        return None
    features = sorted(groups(rows, "feature"), key=lambda item: bool((item[1]["first"] != item[1]["second"]).all()))
    maps = [(name, panel, part) for name, own in features for panel, part in groups(in_panels(job, own), "panel")]
    maps, scale = maps[:_MOST_MAPS], colour_scale("RdBu_r", -4, 4)
    grid = HeadGrid(electrodes, [""], [panel.partition(" (")[0] for _, panel, _ in maps], _PER_LINE)
    for column, (name, _, part) in enumerate(maps):
        own = part[part["first"] == part["second"]]
        values = electrode_means(own if len(own) else part, "z")
        marked = [electrode for electrode, z in values.items() if abs(z) > BEYOND and len(own)]
        grid.map(grid.at(0, column), values, scale, marked)
        grid.note(grid.at(0, column), feature_name(name))
    grid.colour_bars((scale, "z"))
    return grid.figure


def contribution_figure(sums: pd.DataFrame, towards: str) -> Figure:
    """Return the contributions (region, band) as a coloured table, with each band's and region's sum."""
    sums = sums.reindex([name for name in _REGIONS if name in sums.index]).rename(index={"other": "whole head"})
    figure, ((axes,),) = panels(1, 1, _WIDTH, 0.9 + 0.3 * (len(sums) + 1))
    scale, digits = diverging_scale(sums.to_numpy().ravel()), decimals(sums.to_numpy().ravel())
    axes.imshow(sums, cmap=scale.cmap, norm=scale.norm, aspect="auto")
    whole = sums.assign(**{"sum ": sums.sum(axis=1)})
    whole.loc["sum"] = whole.sum()
    for (row, column), value in np.ndenumerate(whole.to_numpy()):
        inside = row < len(sums) and column < sums.shape[1]
        colour = "white" if inside and abs(value) > 0.6 * scale.get_clim()[1] else "black" if inside else GREY
        if np.isfinite(value):
            axes.text(column, row, number(value, digits), ha="center", va="center", fontsize=8, color=colour)
    axes.set_xticks(range(whole.shape[1]), whole.columns, fontsize=9, rotation=30 * (whole.shape[1] > 9))
    axes.set_yticks(range(len(whole)), whole.index, fontsize=9)
    axes.set(xlim=(-0.5, whole.shape[1] - 0.5), ylim=(len(whole) - 0.5, -0.5))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    figure.colorbar(scale, ax=axes, aspect=14).set_label(f"towards {towards[:24]}", fontsize=9)
    return figure
