"""Cleaning as an ordered list of steps. Each changes the signal, and describes itself for the methods text.

The report imports this module, so SciPy's signal processing is loaded only when a step is applied.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gadray.errors import InputError, RecordingError
from gadray.io.electrodes import standard_name
from gadray.io.references import reference_electrodes, reference_within
from gadray.job.schema import Preprocess
from gadray.preprocess import spatial
from gadray.printing import counted, listed

if TYPE_CHECKING:
    import pandas as pd

    from gadray.preprocess.clean import WorkingSignal

_FEWEST_FOR_CORRELATION = 16
_FIRST_VERSION_WITH_FAULTS = 4


@dataclass(frozen=True)
class Outcome:
    """What cleaning did to a run's recordings."""

    recordings: pd.DataFrame
    """The used rows of the table `recordings`."""
    version: int
    """The version of preprocessing that made them."""

    def flagged(self, pattern: str) -> int:
        return int(self.recordings["flags"].str.contains(pattern).sum())


class CleaningStep(Protocol):
    def apply(self, signal: WorkingSignal) -> None: ...

    def describe(self, outcome: Outcome) -> Iterator[str]:
        """Yield its sentences of the methods text."""


def cleaning_steps(settings: Preprocess) -> list[CleaningStep]:
    """Return the steps in the order in which they are applied."""
    steps: list[CleaningStep] = [
        CheckElectrodes(settings.max_bad_channels, restores_reference=settings.reference != "keep"),
        BandPass(settings.rate, settings.band),
        _ARTIFACT_STEPS[settings.artifacts],
        Interpolate(settings.max_bad_channels),
    ]
    if isinstance(settings.reference, str):
        return [*steps, _REFERENCE_STEPS[settings.reference]]
    # It comes before ICA, which must see the artifacts that the reference electrodes bring into every channel.
    return [steps[0], ElectrodeReference(reference_electrodes(settings.reference)), *steps[1:]]


def check_reference(settings: Preprocess, channels: Sequence[str]) -> None:
    """Raise InputError if preprocess.reference cannot work with the job's electrodes."""
    electrodes = reference_electrodes(settings.reference)
    if len(set(electrodes)) < len(electrodes):
        raise InputError("preprocess.reference: two of its names are the same electrode. Remove one.")
    if len(electrodes) == 1 and electrodes[0].casefold() in (standard_name(name).casefold() for name in channels):
        raise InputError(
            f"preprocess.reference: {electrodes[0]} would have no signal against itself. "
            "Leave it out of data.channels: it is still read as the reference."
        )
    if settings.reference == "laplacian":
        spatial.check_laplacian(channels)


@dataclass(frozen=True)
class CheckElectrodes:
    """Sets bad channels aside and marks damaged samples."""

    max_bad: int
    restores_reference: bool
    """Under another reference, the zeros of the electrode that a file was recorded against are its true signal."""

    def apply(self, signal: WorkingSignal) -> None:
        from gadray.preprocess.quality import assess

        channels, zeros = signal.recording.channels, signal.recording.reference_electrode
        if zeros and not self.restores_reference:
            signal.flags.append(f"{zeros} is the reference: preprocess.reference: average restores it")
        quality = assess(signal.recording, zeros if self.restores_reference else None)
        bad = quality.bad
        if bad and (reason := spatial.why_not_repairable(channels, bad, self.max_bad)):
            raise RecordingError(reason)
        signal.flags += quality.flags
        # A fault is inferred, so it costs no recording.
        for fault in quality.faults:
            more = bad | dict.fromkeys(fault.electrodes, fault.kind)
            # On a sparse montage, an electrode at the edge can be sound and still resemble no other.
            certain = fault.kind != "uncorrelated" or len(channels) >= _FEWEST_FOR_CORRELATION
            repairable = (
                certain and fault.spoils_signal and not spatial.why_not_repairable(channels, more, self.max_bad)
            )
            bad = more if repairable else bad
            signal.flags.append(fault.flag + ("" if repairable else ", not repaired"))
        signal.quality, signal.lost = quality, quality.lost
        signal.bad = {name: bad[name] for name in channels if name in bad}
        signal.good = tuple(name for name in channels if name not in bad and name != zeros)

    def describe(self, outcome: Outcome) -> Iterator[str]:
        if outcome.version < _FIRST_VERSION_WITH_FAULTS:
            return
        yield (
            "Electrodes were screened for missing, flat, clipped and noisy signal, for bridges by their electrical "
            "distance (after Alschuler et al. 2014, doi:10.1016/j.clinph.2013.08.024) and, given eight or more with "
            "known positions, for signal unlike their neighbours' (after Bigdely-Shamlo et al. 2015, "
            "doi:10.3389/fninf.2015.00016)."
        )
        if left := outcome.flagged("not repaired"):
            yield f"Electrodes that failed this screening were left as they were in {counted(left, 'recording')}."


@dataclass(frozen=True)
class ElectrodeReference:
    electrodes: tuple[str, ...]

    def apply(self, signal: WorkingSignal) -> None:
        from gadray.preprocess.quality import assess_reference

        recording = signal.recording
        reference = recording.new_reference or reference_within(recording, self.electrodes)
        damaged, flags = assess_reference(reference, signal.quality, recording.rate_hz)
        signal.flags += flags
        signal.rereference(reference, damaged)

    def describe(self, outcome: Outcome) -> Iterator[str]:
        *others, last = self.electrodes
        yield f"Signals were re-referenced to {f'the mean of {listed(self.electrodes)}' if others else last}."


@dataclass(frozen=True)
class BandPass:
    rate_hz: float
    edges: tuple[float, float]

    def apply(self, signal: WorkingSignal) -> None:
        signal.filter(self.edges, self.rate_hz)

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield (
            f"Signals were resampled to {self.rate_hz:g} Hz and band-passed at {self.edges[0]:g}-{self.edges[1]:g} Hz "
            "with a fourth-order Butterworth filter, run forward and backward."
        )


class KeepArtifacts:
    def apply(self, signal: WorkingSignal) -> None:
        """Leave the signal as it is."""

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield "No artifact components were removed."


class IcaByRules:
    def apply(self, signal: WorkingSignal) -> None:
        from gadray.preprocess import ica

        rate_hz = signal.rate_hz
        edges = (ica.FIT_BAND_HZ[0], min(ica.FIT_BAND_HZ[1], 0.45 * rate_hz))
        if edges[1] < 15:
            signal.flags.append("no ICA: preprocess.rate is too low to tell artifacts from alpha")
            return
        eog, ecg = (signal.auxiliary(each, edges) for each in (signal.recording.eog, signal.recording.ecg))
        copy_uv, lost = signal.filtered_copy(edges, rate_hz), signal.lost_at(rate_hz)
        signal.subtract(ica.find_artifacts(copy_uv, rate_hz, signal.good, lost, eog, ecg, signal.seed))

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield (
            f"Eye, heart and muscle components were found with FastICA and chosen by rule ({_removed(outcome)}), and "
            "each was subtracted at the times and frequencies of its artifact."
        )
        yield from _without_ica(outcome)


class IcLabel:
    def apply(self, signal: WorkingSignal) -> None:
        from gadray.preprocess import iclabel

        iclabel.check_iclabel(signal.recording.channels)
        # It reads the spectrum up to 100 Hz, so it gets a copy at the file's own rate.
        rate_hz = min(max(round(signal.recording.rate_hz), iclabel.MIN_RATE_HZ), iclabel.MAX_RATE_HZ)
        copy_uv = signal.filtered_copy((iclabel.BAND_HZ[0], min(iclabel.BAND_HZ[1], 0.499 * rate_hz)), rate_hz)
        signal.subtract(iclabel.label_artifacts(copy_uv, rate_hz, signal.good, signal.lost_at(rate_hz), signal.seed))

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield (
            "Independent components were found with extended infomax on an average-referenced copy. Those that "
            "ICLabel (Pion-Tonachini et al. 2019, doi:10.1016/j.neuroimage.2019.05.026; MNE-ICALabel, "
            "doi:10.21105/joss.04484) called eye, muscle, heart, line noise or channel noise with a probability "
            f"of at least 0.8 were subtracted ({_removed(outcome)})."
        )
        yield from _without_ica(outcome)


@dataclass(frozen=True)
class Interpolate:
    """Fills in the channels that were set aside."""

    max_bad: int

    def apply(self, signal: WorkingSignal) -> None:
        channels = signal.recording.channels
        if len(signal.good) < len(channels):
            repair = spatial.repair_matrix(channels, list(signal.bad)) if signal.bad else np.eye(len(channels))
            signal.mix(repair[:, [name in signal.good for name in channels]])

    def describe(self, outcome: Outcome) -> Iterator[str]:
        if repaired := int((outcome.recordings["channels_repaired"] > 0).sum()):
            method = " by spherical splines (Perrin et al. 1989, doi:10.1016/0013-4694(89)90180-6)"
            recordings = counted(repaired, "recording")
            yield f"Bad channels (at most {self.max_bad} each) were interpolated{method} in {recordings}."


class KeepReference:
    def apply(self, signal: WorkingSignal) -> None:
        """Leave the signal as it is."""

    def describe(self, outcome: Outcome) -> Iterator[str]:
        used = outcome.recordings
        named = sorted(set(used["reference"].dropna()) - {""}) if "reference" in used else []
        yield f"The files' reference was kept{f' (named in the files as {listed(named)})' if named else ''}."


class AverageReference:
    def apply(self, signal: WorkingSignal) -> None:
        signal.values_uv[:] -= signal.values_uv.mean(axis=0, dtype=np.float64)

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield "Signals were re-referenced to the average of the analysed channels."


class SurfaceLaplacian:
    def apply(self, signal: WorkingSignal) -> None:
        signal.mix(spatial.laplacian_matrix(signal.recording.channels))

    def describe(self, outcome: Outcome) -> Iterator[str]:
        yield (
            "Signals were transformed to their surface Laplacian with spherical splines (Perrin et al. 1989, "
            "doi:10.1016/0013-4694(89)90180-6; stiffness 4, smoothing 0.00001, 50 Legendre terms) at standard 10-5 "
            f"positions. Amplitudes in µV are from here on the Laplacian in µV/cm² times {spatial.LAPLACIAN_CM2} cm²."
        )


_ARTIFACT_STEPS: dict[str, CleaningStep] = {"none": KeepArtifacts(), "ica": IcaByRules(), "iclabel": IcLabel()}
_REFERENCE_STEPS: dict[str, CleaningStep] = {
    "keep": KeepReference(),
    "average": AverageReference(),
    "laplacian": SurfaceLaplacian(),
}


def _removed(outcome: Outcome) -> str:
    removed = outcome.recordings["components_removed"]
    return f"median {removed.median():g} per recording, range {removed.min()}-{removed.max()}"


def _without_ica(outcome: Outcome) -> Iterator[str]:
    if without := outcome.flagged("no ICA"):
        yield f"ICA could not be run on {counted(without, 'recording')}."
