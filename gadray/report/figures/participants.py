"""Figures of the cohort: the flow of participants, and each group's spectrum."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gadray.printing import counted, first_few, listed
from gadray.report.figures.drawing import GREY, Chart, NotebookFigure, class_styles, panels
from gadray.report.levels import lacking_sentence
from gadray.report.run_tables import (
    OUTLIER_Z,
    RunTables,
    class_counts,
    exclusions,
    outlying_spectra,
    spectra,
    spectrum_groups,
)

_LINE_INCHES = 0.19
_MAX_IN_LEGEND = 6
_MAX_NAMED = 20
_MAX_TRACES = 150
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def flow_chart(run: RunTables) -> Chart:
    """Return a flow diagram for the main cohort and for each external one: found, excluded by reason, analysed."""
    cohorts = {"Main cohort" if run.external else "": run.table("recordings")}
    cohorts |= {f"External cohort {name}": rows for name, rows in run.external.items()}
    boxes, arrows, y = [], [], 0.25
    for title, rows in cohorts.items():
        used, reasons = rows[rows["status"] == "ok"], exclusions(rows)
        found = [*filter(None, [title]), f"Listed or found: {_size(rows)}"]
        excluded = [f"Excluded: {counted(len(rows) - len(used), 'recording')}"]
        excluded += [f"  {count} {reason}" for reason, count in reasons.items()]
        analysed = [f"Analysed: {_size(used)}"]
        unit = "recording" if run.job.per_recording else "subject"
        analysed += [f"{name}: {counted(count, unit)}" for name, count in class_counts(run, used).items()]
        places = []
        for lines, x, align in ((found, 2.1, "center"), (excluded, 2.9, "left"), (analysed, 2.1, "center")):
            height = _LINE_INCHES * len(lines) + 0.16
            boxes.append((x, y + height / 2, "\n".join(lines), align))
            places.append((y, y + height))
            y += height + 0.18
        middle = sum(places[1]) / 2
        arrows += [((2.1, places[0][1]), (2.1, places[2][0])), ((2.1, middle), (2.82, middle))]
        y += 0.15

    figure = NotebookFigure(figsize=(7, y - 0.2))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 7), ylim=(y - 0.2, 0))
    axes.set_axis_off()
    frame = {"boxstyle": "square,pad=0.55", "facecolor": "white", "edgecolor": GREY}
    for x, middle, text, align in boxes:
        axes.text(x, middle, text, ha=align, va="center", linespacing=1.35, bbox=frame)
    for start, end in arrows:
        axes.annotate(
            "", end, start, arrowprops={"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}, zorder=1
        )
    excludes = any((rows["status"] != "ok").any() for rows in cohorts.values())
    caption = "The table of recordings gives the reason for each exclusion." if excludes else "Nothing was excluded."
    caption += "".join(f" {sentence}" for sentence in map(lacking_sentence, cohorts.values()) if sentence)
    if run.job.data.where:
        caption += " Rows that data.where leaves out are not counted."
    return Chart("flow", "Flow of participants", caption, figure)


def _size(recordings: pd.DataFrame) -> str:
    subjects = {subject for subject in recordings["subject"].dropna() if subject}
    return f"{counted(len(recordings), 'recording')} of {counted(len(subjects), 'subject')}"


def spectrum_chart(run: RunTables) -> Chart | None:
    """Return each group's median spectrum beside the outlying recordings, or None if the run kept no spectra."""
    power = spectra(run)
    if power.empty:
        return None
    group, outliers = spectrum_groups(run).loc[power.index], outlying_spectra(run)
    sizes, frequencies = Counter(group), power.columns.to_numpy(dtype=float)
    figure, axes = panels(1, 2, 9.5, 3.9, sharex=True, sharey=True)
    by_group, by_recording = axes[0]

    names = [name for name in run.info.classes if name in sizes] or sorted(sizes)
    lines: dict[str, Any] = {}
    for name, style in class_styles(run.info.classes, names).items():
        low, median, high = np.quantile(power[group == name], [0.25, 0.5, 0.75], axis=0)
        by_group.fill_between(frequencies, low, high, color=style["color"], alpha=0.18, linewidth=0)
        (lines[f"{name} (n = {sizes[name]})"],) = by_group.plot(
            frequencies, median, markevery=0.1, markersize=4, **style
        )
    by_group.legend(lines.values(), lines, fontsize=8)
    by_group.set(title="Median and interquartile range", xlabel="frequency (Hz)", ylabel="power (dB re 1 µV²/Hz)")

    ordinary = power.drop(index=outliers.index[:_MAX_IN_LEGEND])
    ordinary = ordinary.iloc[:: math.ceil(len(ordinary) / _MAX_TRACES)]
    traces = [np.column_stack([frequencies, row]) for row in ordinary.to_numpy()]
    by_recording.add_collection(LineCollection(traces, colors=GREY, linewidths=0.5, alpha=0.35))
    named = outliers.index[:_MAX_IN_LEGEND]
    drawn = [  # In black, since colours stand for the groups.
        by_recording.plot(frequencies, power.loc[name], color="black", linestyle=dashes, linewidth=1.2)[0]
        for name, dashes in zip(named, _DASHES, strict=False)
    ]
    if drawn:
        labels = [name if len(name) <= 28 else f"…{name[-27:]}" for name in named]
        figure.legend(
            drawn, labels, loc="outside right center", fontsize=8, title="outlying", title_fontsize=8, handlelength=3.5
        )
    by_recording.set(title="Each recording", xlabel="frequency (Hz)", xlim=frequencies[[0, -1]])
    by_recording.autoscale_view(scalex=False)
    by_recording.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))

    caption = "Welch spectra after cleaning, averaged over the channels. "
    rule = (
        f"more than {OUTLIER_Z:g} robust standard deviations from their group's median, as a root mean "
        "square over frequencies"
    )
    if len(outliers):
        named_few = first_few(outliers.index, _MAX_NAMED) if len(outliers) > _MAX_NAMED else listed(outliers.index)
        caption += f"Outlying recordings lie {rule}: {named_few}. "
        caption += "They were analysed like the others. gadray inspect STORE RECORDING shows each."
    else:
        caption += f"No recordings were found that lie {rule}."
    return Chart("spectra", "Each group's spectrum", caption, figure)
