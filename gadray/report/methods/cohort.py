"""The methods' sentences on the participants, and on reading and cleaning their EEG."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from gadray.job.schema import Data, Simulate
from gadray.report.cohort import class_counts, exclusions
from gadray.report.run_tables import RunTables
from gadray.report.wording import counted, hertz, listed


def participants(run: RunTables) -> Iterator[str]:
    channels, target = run.info.channels, run.job.target
    yield (
        f"We analysed {_size(run, run.used, run.info.simulated)}, on {len(channels)} channels ({', '.join(channels)})."
    )
    yield from _cohort(run, run.job.data, run.table("recordings"))
    if target:
        outcome = f"The outcome was {target.column}"
        outcome += (
            f", split into values under {target.threshold:g} and the rest" if target.threshold is not None else ""
        )
        outcome += f", with {run.info.classes[1]} as the positive class" if len(run.info.classes) == 2 else ""
        outcome += ", as a continuous value" if not run.info.classes else ""
        yield outcome + (". Each recording had its own outcome." if run.job.per_recording else ".")
    for name, recordings in run.external.items():
        data = run.job.evaluation.external[name]
        column = f", with the outcome in its column {data.target_column}" if data.target_column else ""
        size = _size(run, recordings[recordings["status"] == "ok"], data.simulate is not None)
        yield f"The external cohort {name} had {size}{column}."
        yield from _cohort(run, data, recordings)


def _size(run: RunTables, used: pd.DataFrame, simulated: bool) -> str:
    counts = listed(f"{count} {name}" for name, count in class_counts(run, used).items())
    counts = f" ({counts})" if counts else ""
    recordings = counted(len(used), f"{'simulated ' * simulated}EEG recording")
    subjects = counted(used["subject"].nunique(), "subject")
    return f"{recordings}{counts} of {subjects}" if run.job.per_recording else f"{recordings} of {subjects}{counts}"


def _cohort(run: RunTables, data: Data, recordings: pd.DataFrame) -> Iterator[str]:
    """Yield how one cohort's recordings were chosen and read."""
    if data.simulate:
        seed = run.job.seed if data.simulate.seed is None else data.simulate.seed
        settings = data.simulate.model_dump(exclude={"groups", "seed"}, exclude_defaults=True) | {"seed": seed}
        yield f"They came from gadray's simulator ({', '.join(f'{key} {value}' for key, value in settings.items())})."
        data = _as_simulated(data, data.simulate)
    if data.where:
        conditions = (f"{column} was {' or '.join(map(_cell, values))}" for column, values in data.where.items())
        yield f"Only participants whose {listed(conditions)} were included."
    entities = {
        "task": [data.task] if data.task else [],
        "session": data.session,
        "acquisition": data.acq,
        "run": data.run,
    }
    if chosen := listed(f"{entity} {' or '.join(values)}" for entity, values in entities.items() if values):
        yield f"We used the BIDS {chosen}."
    if data.missing:
        yield f"In the participants' table, {listed(map(_cell, data.missing))} meant a missing value."
    if reasons := exclusions(run, recordings):
        excluded = counted(sum(reasons.values()), "recording")
        yield f"We excluded {excluded}: {'; '.join(f'{count} {reason}' for reason, count in reasons.items())}."
    if data.blocks:
        yield f"Only the blocks marked {listed(data.blocks)} were used."
    if data.max_seconds:
        yield f"At most the first {data.max_seconds:g} s of each recording were used."
    if data.matrix and data.matrix.rate:
        yield f"Files that held bare matrices were read as sampled at {data.matrix.rate:g} Hz."
    if data.montage:
        yield f"Each electrode was represented by the nearest sensor of the {data.montage} cap."
    if data.rename:
        yield f"We read {listed(f'the label {label} as {name}' for label, name in data.rename.items())}."
    if data.scale != 1:
        yield f"The files' values were multiplied by {data.scale:g} to correct their unit."


def _as_simulated(data: Data, simulate: Simulate) -> Data:
    """Return the data keys without those that find and read files, which have no effect on a simulated cohort."""
    unused: dict[str, Any] = {"blocks": None, "matrix": None, "montage": None, "rename": {}}
    if simulate.visits == 1:
        unused |= dict.fromkeys(("task", "session", "acq", "run"))
    return data.model_copy(update=unused)


def _cell(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def preprocessing(run: RunTables) -> Iterator[str]:
    settings, used = run.job.preprocess, run.used
    yield (
        f"Signals were resampled to {settings.rate:g} Hz and band-passed at {hertz(settings.band)} "
        "with a fourth-order Butterworth filter, run forward and backward."
    )
    yield from _artifacts(run)
    if repaired := int((used["channels_repaired"] > 0).sum()):
        yield (
            f"Bad channels (at most {settings.max_bad_channels} each) were interpolated in "
            f"{counted(repaired, 'recording')}."
        )
    if settings.reference == "average":
        yield "Signals were re-referenced to the average of the analysed channels."
    else:
        named = sorted(set(used["reference"].dropna()) - {""}) if "reference" in used else []
        yield f"The files' reference was kept{f' (named in the files as {listed(named)})' if named else ''}."

    windows = run.job.windows
    overlap = f"{windows.overlap:.0%} overlap" if windows.overlap else "no overlap"
    yield (
        f"Recordings were cut into windows of {listed(f'{seconds:g}' for seconds in windows.seconds)} s with {overlap}."
    )
    if settings.reject_uv == "auto":
        limit = " or a peak-to-peak amplitude above twice the median of the recording's windows"
    else:
        limit = f" or a peak-to-peak amplitude above {settings.reject_uv:g} µV" if settings.reject_uv else ""
    dropped, kept = used["windows_dropped"].sum(), used["windows_kept"].sum()
    minutes = used["minutes_kept"]
    yield (
        f"Windows with a flat channel{limit} were dropped ({dropped / max(dropped + kept, 1):.1%} of all), leaving a "
        f"median of {minutes.median():.1f} min per recording (range {minutes.min():.1f}-{minutes.max():.1f})."
    )


def _artifacts(run: RunTables) -> Iterator[str]:
    method, removed = run.job.preprocess.artifacts, run.used["components_removed"]
    count = f"median {removed.median():g} per recording, range {removed.min()}-{removed.max()}"
    if method == "none":
        yield "No artifact components were removed."
        return
    if method == "ica":
        yield (
            f"Eye, heart and muscle components were found with FastICA and chosen by rule ({count}), and each "
            "was subtracted at the times and frequencies of its artifact."
        )
    else:
        yield (
            "Independent components were found with extended infomax on an average-referenced copy. Those that "
            "ICLabel (Pion-Tonachini et al. 2019, doi:10.1016/j.neuroimage.2019.05.026; MNE-ICALabel, "
            "doi:10.21105/joss.04484) called eye, muscle, heart, line noise or channel noise with a probability "
            f"of at least 0.8 were subtracted ({count})."
        )
    if without := int(run.used["flags"].str.contains("no ICA").sum()):
        yield f"ICA could not be run on {counted(without, 'recording')}."
