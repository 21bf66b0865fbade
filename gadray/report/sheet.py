"""One person's sheet: the signal's quality, the prediction among the cohort's, the deviations, and what moved it."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gadray.errors import InputError, RecordingError
from gadray.export.new_recordings import Location, NewRecording
from gadray.export.predictor import Predictor, Refused, Scored, as_list
from gadray.printing import counted, decimals, feature_name, first_few, listed, number
from gadray.report.figures.drawing import render, style
from gadray.report.figures.sheet import contribution_figure, deviation_figure, prediction_figure, spectrum_figure
from gadray.report.page import is_ours, template, write_file
from gadray.stats.calibration import plausible_classes
from gadray.stats.importance import by_band_and_region
from gadray.stats.norms import BEYOND

_FROM_THE_FILE = re.compile(r"^(renamed|unit taken from)")
"""Flags that quote a file's labels."""
_HOW_SPLIT = {
    "multiview": "The matrices' parts are exact. The other features enter non-linearly, so their total is exact and "
    "its split is approximate.",
    "linear": "The model is linear, so these parts are exact.",
    "tangent_space": "The model is linear in tangent space, so these parts are exact. If it averages the probabilities "
    "of a fit to windows and one to recordings, their sum is approximate.",
}
_PROBED = "The model is not linear, so the total is exact and its split is approximate (sampled Shapley values)."


@dataclass
class _Part:
    name: str
    title: str
    text: list[str]
    figure: Figure | None = None
    caption: str = ""
    lead: str = ""


@dataclass
class Sheet:
    name: str
    """The subject's id, or the file's name without its folders."""
    warnings: list[str]
    parts: list[_Part] = field(default_factory=list)

    @property
    def figures(self) -> dict[str, Figure]:
        return {part.name: part.figure for part in self.parts if part.figure}


def write_sheets(
    model: Location,
    recordings: Any,
    folder: str | os.PathLike[str],
    *,
    coverage: float = 0.9,
    overrides: Iterable[str] = (),
    covariates: Mapping[str, float | str] | None = None,
) -> list[Path]:
    """Write a self-contained HTML page for each recording, as `gadray predict --sheets` does.

    Parameters
    ----------
    model, recordings, coverage, overrides, covariates
        As for `predict`. `covariates` may also hold those of the model's norms.
    folder : path
        Where the pages go. A recording that cannot be used gets one that says why.

    Returns
    -------
    list of Path
        The pages, in the order of the recordings.

    Examples
    --------
    >>> gadray.write_sheets("diagnosis.gadray", "new/sub-101.edf", "sheets", covariates={"age": 54})
    """
    predictor, written = Predictor(model, coverage, overrides, covariates), list[Path]()
    for _ in with_sheets(predictor, predictor.score_each(as_list(recordings)), Path(folder), written):
        pass
    return written


def sheet_figures(
    model: Location,
    recording: Any,
    *,
    coverage: float = 0.9,
    overrides: Iterable[str] = (),
    covariates: Mapping[str, float | str] | None = None,
) -> dict[str, Figure]:
    """Return the figures of one person's sheet as matplotlib figures.

    Parameters
    ----------
    model, recording, coverage, overrides, covariates
        As for `predict`, with one recording or one person's set.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        "prediction", "spectrum", "deviations" and "contributions", as far as the model file allows.

    Examples
    --------
    >>> gadray.sheet_figures("diagnosis.gadray", "new/sub-101.edf")["spectrum"].savefig("spectrum.pdf")
    """
    predictor = Predictor(model, coverage, overrides, covariates)
    outcomes = predictor.score_each(as_list(recording))
    if (outcome := next(outcomes, None)) is None or next(outcomes, None):
        raise InputError("A sheet is of one person. Pass one recording, or use gadray.write_sheets.")
    if isinstance(outcome, Refused):
        raise RecordingError(f"{outcome.recording.name}: {outcome.reason}")
    return make_sheet(predictor, outcome).figures


def with_sheets(
    predictor: Predictor, outcomes: Iterable[Scored | Refused], folder: Path, written: list[Path]
) -> Iterator[Scored | Refused]:
    """Yield the outcomes, each after its sheet was written and added to `written`."""
    for outcome in outcomes:
        sheet = make_sheet(predictor, outcome)
        stem = re.sub(r"[^\w-]+", "_", re.sub(r"\.\w{2,4}(\.gz)?$", "", sheet.name)).strip("_-")[:100] or "recording"
        taken = {path.name.casefold() for path in written}
        paths = (folder / f"{stem}{f'-{count}' * (count > 1)}.html" for count in range(1, len(taken) + 2))
        path = next(path for path in paths if path.name.casefold() not in taken)
        if path.exists() and not is_ours(path):
            raise InputError(f"{path}: exists and is no sheet, so it was left as it is. Choose another folder.")
        svgs = {name: render(figure, "svg") for name, figure in sheet.figures.items()}
        html = template("sheet.html.j2").render(sheet=sheet, svgs=svgs, manifest=predictor.manifest)
        write_file(path, html.encode(errors="replace"))
        written.append(path)
        yield outcome


def make_sheet(predictor: Predictor, outcome: Scored | Refused) -> Sheet:
    if isinstance(outcome, Refused):
        # The full reason may quote the file's header.
        warning = "This recording cannot be used, so there is no prediction. The command's own output says why."
        return Sheet(_name([outcome.recording]), [warning])
    warnings = [
        f"{f'The recording at {part.recording.level}' if outcome.recordings[1:] else 'This recording'} is unlike those "
        f"that the model was trained on. Do not trust anything below: {part.unfamiliar}."
        for part in outcome.recordings
        if part.unfamiliar
    ]
    if predictor.cautions:
        warnings.append(f"About this model: {'; '.join(predictor.cautions)}.")
    with style():
        parts = [part(predictor, outcome) for part in (_quality, _prediction, _spectrum, _deviations, _contributions)]
    return Sheet(_name([part.recording for part in outcome.recordings]), warnings, parts)


def _name(recordings: list[NewRecording]) -> str:
    if recordings[0].subject and recordings[1:]:
        return recordings[0].subject
    return " and ".join(dict.fromkeys(re.split(r"[\\/]", each.name.rstrip("/\\"))[-1] for each in recordings))


def _quality(predictor: Predictor, scored: Scored) -> _Part:
    text, settings = [], predictor.manifest.job.preprocess
    if predictor.manifest.detector and not scored.row["out_of_distribution"]:
        text.append("Nothing in its amplitude, spectrum or channels sets it apart from the training recordings.")
    for part in scored.recordings:
        signal, kept, dropped = part.signal, len(part.windows.first), part.windows.dropped
        removed = first_few(dict.fromkeys(name.partition(" (")[0] for name in signal.components))
        done = [
            f"kept {kept:,} of {counted(kept + dropped, 'window')} of {part.windows.samples / signal.rate_hz:.3g} s",
            f"interpolated {first_few(signal.repaired) or 'no electrode'}",
            *([f"removed {counted(len(signal.components), 'component')} ({removed})"] if removed else []),
        ]
        text.append(f"Cleaning{f' at {part.recording.level}' * (len(scored.recordings) > 1)} {listed(done)}.")
    if settings.artifacts == "none":
        text[-1] += " Eye and muscle activity in the kept windows stays in."
    flags = [
        flag
        for flag in scored.flags
        if "interpolated " not in flag and not _FROM_THE_FILE.match(flag.rpartition(": ")[2])
    ]
    return _Part("quality", "The signal", text + [f"Note: {first_few(flags, 6, semicolons=True)}."] * bool(flags))


def _prediction(predictor: Predictor, scored: Scored) -> _Part:
    manifest, row, coverage = predictor.manifest, scored.row, f"{predictor.coverage:.0%}"
    classes, held_out = manifest.classes, manifest.cohort.held_out if manifest.cohort else {}
    interval, column, text = None, 0, []
    if classes:
        probabilities = np.array([row[f"proba_{name}"] for name in classes])
        column = 1 if len(classes) == 2 else classes.index(row["predicted"])
        value, label = probabilities[column], f"probability of {classes[column]}"
        lead = f"The model's answer is {row['predicted']}."
        shown = listed(f"{name} {probability:.2f}" for name, probability in zip(classes, probabilities, strict=True))
        text.append(f"Where the classes are as common as in the training cohort, the probabilities are {shown}.")
        if probabilities.argmax() != classes.index(row["predicted"]):
            text[-1] += " The answer itself treats the classes as equally common."
        if held_out:
            own = [np.array([each[n] for each in held_out.get(name, [])]) for n, name in enumerate(classes)]
            kept = [
                c
                for c, ok in zip(classes, plausible_classes(own, probabilities, predictor.coverage), strict=True)
                if ok
            ]
            lead += _uncertainty(row["predicted"], kept)
            text.append(f"A result fits a class unless {coverage} of its held-out members looked more like it.")
    else:
        target = manifest.job.outcome
        value, label, digits = row["predicted"], f"predicted {target}", decimals([row["predicted"]], fewest=1)
        lead = f"The predicted {target} is {number(value, digits)}"
        if np.isfinite(row["low"]):
            interval = row["low"], row["high"]
            lead += f", with an interval of {number(row['low'], digits)} to {number(row['high'], digits)}"
            text.append(
                f"Such intervals hold the true value for about {coverage} of people like the training subjects, taken "
                "together, and for fewer of those with extreme values."
            )
        lead += "."
    if not held_out:
        text.append("This model file holds none of the cohort's predictions. Export it again to see them here.")
        return _Part("prediction", "The prediction", text, lead=lead)
    figure = prediction_figure(
        {name: [each[column] for each in own] for name, own in held_out.items()}, value, interval, label
    )
    caption = (
        f"Each dot is a person of the training cohort, by their true {'class' if classes else 'value'}, predicted "
    )
    return _Part("prediction", "The prediction", text, figure, f"{caption}by a model that had not seen them.", lead)


def _uncertainty(answer: str, plausible: list[str]) -> str:
    if others := [name for name in plausible if name != answer]:
        return f" It is uncertain: the result also fits {listed(others)}."
    if plausible:
        return " The result fits no other class."
    return " It is uncertain: the result fits no class."


def _spectrum(predictor: Predictor, scored: Scored) -> _Part:
    usual = predictor.manifest.cohort.spectrum if predictor.manifest.cohort else None
    caption = "The spectrum after cleaning, averaged over the electrodes."
    if usual:
        caption += f" At each frequency, 95% of people like {usual.group}, of any age, lie in the shaded range."
    return _Part("spectrum", "The spectrum", [], spectrum_figure(scored.recordings, usual), caption)


def _deviations(predictor: Predictor, scored: Scored) -> _Part:
    title, first, saved = "Deviations from the norms", scored.recordings[0], predictor.norms
    if saved is None or (found := predictor.deviations(first)) is None:
        return _Part("deviations", title, ["This model file has no norms. The job key norms adds them."])
    table, flag = found
    beyond, (median, most) = table[table["z"].abs() > BEYOND], saved.by_chance
    by = f", by {listed(saved.covariates)}" if saved.covariates and not flag.startswith("not by") else ""
    values = table["z"].count()
    text = [
        f"Against {saved.group} of {saved.norms.overall.subjects} people{by}, {len(beyond):,} of {values:,} "
        f"values{f' at {first.recording.level}' * (len(scored.recordings) > 1)} lie beyond z = {BEYOND}. By chance a "
        f"healthy person has {0.05 * values:.0f} on average: half of that group had at most {median:.0f}, "
        f"and one in ten had {most:.0f} or more."
    ]
    largest = beyond.loc[beyond["z"].abs().sort_values(ascending=False).index[:4]].itertuples()
    if named := "; ".join(f"{feature_name(row.feature)}, {row.band}, {row.item} ({row.z:+.1f})" for row in largest):
        text.append(f"The largest: {named}.")
    lead = ""
    if flag:
        fix = "Give it with --covariate" if flag.startswith("not by") else "The norms of the range's end stand in"
        lead = f"These norms {'are' if flag.startswith('not by') else 'may not hold, since'} {flag}. {fix}."
    caption = f"Red is above the norm, and blue below. White dots mark z beyond {BEYOND}, without any correction."
    caption += " For connections, maps show each electrode's mean." * bool(table["item"].str.contains("-").any())
    figure = deviation_figure(predictor.manifest.job, first.signal.channels, table)
    return _Part("deviations", title, text, figure, caption, lead)


def _contributions(predictor: Predictor, scored: Scored) -> _Part:
    manifest, title = predictor.manifest, "What moved this prediction"
    classes, contrast, towards = manifest.classes, np.ones(1), "a higher value"
    output = "the prediction"
    if classes:
        first, second = (1, 0) if len(classes) == 2 else np.argsort(-scored.mean, kind="stable")[:2]
        contrast, towards = np.eye(len(classes))[first] - np.eye(len(classes))[second], classes[first]
        output = f"the model's log-odds of {classes[first]} against {classes[second]}, before calibration,"
    if (rows := predictor.contributions(scored, contrast)) is None:
        return _Part("contributions", title, ["This model's output cannot be split by band and region."])
    best, total = manifest.members[0].model, rows["weight"].sum()
    family = next(entry.model for entry in manifest.job.models if entry.label == best)
    text = (
        f"The parts sum to {number(total, decimals([total]))}: that is how far {output} lies from the one for an "
        f"average training recording. {_HOW_SPLIT.get(family, _PROBED)}"
    )
    text += f" They are those of {best}, the best of the {len(manifest.members)} averaged models." * (
        len(manifest.members) > 1
    )
    caption = "A connection gives half of its part to each end's region. This shows what the model used, and no cause."
    return _Part("contributions", title, [text], contribution_figure(by_band_and_region(rows), towards), caption)
