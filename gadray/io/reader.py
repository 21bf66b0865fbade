"""Reading one recording, whatever its format, as the job's electrodes in microvolts."""

import contextlib
import errno
import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from gadray.errors import GadrayError, RecordingError
from gadray.io.bids_sidecars import apply_channels_tsv
from gadray.io.channel_matching import pick, wanted_names
from gadray.io.electrodes import region, standard_name
from gadray.io.formats.contents import Channel, OpenFile, check_rate, check_sample_count, printable
from gadray.io.formats.detection import open_file
from gadray.io.recording import Acquisition, Recording, Stretch
from gadray.io.sources import Source, local_copy
from gadray.io.stretches import continuous_parts, without_bad
from gadray.io.units import to_microvolts, unit_flags
from gadray.job.schema import Data

VERSION = 2
"""Part of the key of every stored signal. Raise it when any file would be read differently."""

_FAULTS_OF_THE_MACHINE = (errno.EIO, errno.ENOMEM, errno.ENOSPC, errno.EMFILE, errno.ESTALE, errno.ETIMEDOUT)


@dataclass(frozen=True)
class Header:
    """What is known of a recording before its signal is read. Lengths honour data.max_seconds."""

    rate_hz: float
    seconds: float
    longest_stretch_s: float
    flags: tuple[str, ...] = ()
    blocks: tuple[tuple[str, float], ...] = field(default=(), compare=False)
    """Each block's name and seconds, whether or not data.blocks keeps it."""
    used_blocks: tuple[str, ...] = field(default=(), compare=False)
    """The conditions in the signal that is used, as in Acquisition.blocks."""
    reference: str = field(default="", compare=False)
    """As in Acquisition.reference, except that an electrode stored as zeros is not seen in a header."""
    reference_electrode: str | None = None
    """The job's electrode that the file leaves out because it is the reference."""
    deleted: tuple[str, ...] = ()
    """The job's electrodes that earlier cleaning removed from the file."""


@dataclass(frozen=True)
class _ChosenSignal:
    """The channels and samples of a file that a job uses."""

    eeg: tuple[int, ...]
    eog: tuple[int, ...]
    ecg: tuple[int, ...]
    slowest: Channel
    """The chosen electrode with the lowest rate, which all channels are brought to."""
    parts: list[Stretch]
    stretches: tuple[Stretch, ...]
    flags: tuple[str, ...]

    @property
    def samples(self) -> int:
        return self.parts[-1].stop


def read_recording(source: Source, data: Data) -> Recording:
    """Return the signal of data.channels. A RecordingError gives cause and fix; the caller names the file."""
    names = wanted_names(data.channels)
    with _opened(source, data) as opened:
        selection = _select(opened, names, data)
        channels = [opened.channels[index] for index in selection.eeg]
        rate_hz = selection.slowest.rate_hz
        signal = _read(opened, selection.eeg, selection)
        flags = to_microvolts(signal, channels, selection.stretches, rate_hz, data.scale)
        signal[np.isinf(signal)] = np.nan
        return Recording(
            signal_uv=signal,
            rate_hz=rate_hz,
            channels=names,
            stretches=selection.stretches,
            acquisition=_acquisition(opened, selection.slowest),
            marked_bad=tuple(name for name, channel in zip(names, channels, strict=True) if channel.bad),
            eog=_read(opened, selection.eog, selection) if selection.eog else None,
            ecg=_read(opened, selection.ecg, selection) if selection.ecg else None,
            flags=(*selection.flags, *flags),
        )


def inspect_recording(source: Source, data: Data) -> Header:
    """Return a recording's rate and length from its headers, which are checked as in read_recording."""
    names = wanted_names(data.channels)
    with _opened(source, data) as opened:
        selection = _select(opened, names, data)
    rate_hz = selection.slowest.rate_hz
    longest = max(stretch.stop - stretch.first for stretch in selection.stretches)
    return Header(rate_hz, selection.samples / rate_hz, longest / rate_hz, selection.flags)


def list_electrodes(source: Source, data: Data) -> tuple[str, ...]:
    """Return the scalp electrodes that a file offers, by their standard names. data.channels is ignored."""
    with _opened(source, data) as opened:
        names = (standard_name(channel.label) for channel in opened.channels)
        return tuple(dict.fromkeys(name for name in names if region(name) != "other"))


@contextlib.contextmanager
def _opened(source: Source, data: Data) -> Iterator[OpenFile]:
    """Open the file, and turn every fault of the file into a RecordingError."""
    with local_copy(source) as local, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            with open_file(str(local.path), data.matrix) as opened:
                yield apply_channels_tsv(opened, local.companions)
        except (GadrayError, MemoryError):
            raise  # Lack of memory is the machine's fault, and must not be kept as a fact about the file.
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            cause = error.strerror or "a file is missing"
            raise RecordingError(
                f"it or a file that belongs to it cannot be opened ({cause.lower()}). "
                "Check the files and their permissions."
            ) from None
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _FAULTS_OF_THE_MACHINE:
                raise
            # A library's own message, and so its traceback, may quote the header with the patient's name.
            raise RecordingError(
                f"it is damaged, or not in the format that its name says ({type(error).__name__}). "
                "Copy or export it again."
            ) from None


def _select(opened: OpenFile, names: Sequence[str], data: Data) -> _ChosenSignal:
    if not opened.channels:
        raise RecordingError("it has no signals, only annotations. Leave it out of the cohort.")
    match = pick(opened.channels, names, data.rename)
    eeg = tuple(copies[0] for copies in match.copies)
    channels = [opened.channels[index] for index in eeg]
    for name, channel in zip(names, channels, strict=True):
        if channel.defect:
            raise RecordingError(f"{name} {channel.defect}. Leave it out of data.channels.")
        check_rate(channel.rate_hz)
    slowest = min(channels, key=lambda channel: channel.rate_hz)
    if slowest.samples < 1:
        raise RecordingError("it has a header but no samples. Copy or export it again.")
    samples = samples_kept(slowest.samples, slowest.rate_hz, data.max_seconds)
    used = (*eeg, *match.eog, *match.ecg)
    check_sample_count(sum(opened.channels[index].samples for index in used) * samples // slowest.samples)

    parts = continuous_parts(opened.breaks, samples, slowest.rate_hz)
    stretches = without_bad(parts, opened.bad, slowest.rate_hz)
    if not stretches:
        raise RecordingError("all of it is annotated as BAD. Correct the annotations, or leave it out.")
    flags = [*opened.flags, *match.flags, *unit_flags(channels)]
    flags += _timing_flags(parts, stretches, slowest.rate_hz)
    if any(channel.rate_hz != slowest.rate_hz for channel in channels):
        flags.append(f"electrodes differ in rate: all brought to {slowest.rate_hz:g} Hz")
    selection = _ChosenSignal(eeg, match.eog, match.ecg, slowest, parts, stretches, tuple(flags))
    for name, copies in zip(names, match.copies, strict=True):
        if len(copies) > 1:
            _check_identical(name, copies, opened, selection)
    return selection


def samples_kept(samples: int, rate_hz: float, max_seconds: float | None) -> int:
    """Return how many of a recording's samples data.max_seconds keeps."""
    return samples if max_seconds is None else max(1, round(min(samples, max_seconds * rate_hz)))


def _timing_flags(parts: Sequence[Stretch], stretches: Sequence[Stretch], rate_hz: float) -> list[str]:
    flags = []
    if len(parts) > 1:
        lost_s = parts[-1].onset_s - parts[-1].first / rate_hz
        flags.append(f"{len(parts)} separate parts" + (f", {lost_s:g} s of gaps" if lost_s > 1e-6 else ""))
    if bad := parts[-1].stop - sum(stretch.stop - stretch.first for stretch in stretches):
        flags.append(f"{bad / rate_hz:g} s annotated as BAD")
    return flags


def _check_identical(name: str, copies: Sequence[int], opened: OpenFile, selection: _ChosenSignal) -> None:
    """Refuse an electrode that several channels name, unless their signals are identical."""
    channels = [opened.channels[index] for index in copies]
    if len({(channel.rate_hz, channel.unit, channel.defect) for channel in channels}) == 1:
        first = _read(opened, copies[:1], selection)
        others = (_read(opened, [index], selection) for index in copies[1:])
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            return
    labels = [printable(channel.label) for channel in channels]
    key = f"{labels[0]}#1" if labels[0].casefold() == labels[1].casefold() else labels[0]
    raise RecordingError(
        f"{name} is ambiguous: the channels '{labels[0]}' and '{labels[1]}' both name it, and their "
        f"signals differ. Choose one with data.rename, such as {{'{key}': {name}}}."
    )


def _read(opened: OpenFile, indices: Sequence[int], selection: _ChosenSignal) -> NDArray[np.float64]:
    """Return a (channel, sample) array at the chosen rate, in the file's units."""
    if all(opened.channels[index].samples == selection.slowest.samples for index in indices):
        return opened.read(indices, selection.samples)
    signal = np.empty((len(indices), selection.samples))
    for row, index in zip(signal, indices, strict=True):
        # All channels span the same time, so this is the exact ratio of the rates.
        ratio = Fraction(opened.channels[index].samples, selection.slowest.samples)
        own = opened.read([index], math.ceil(selection.samples * ratio))[0]
        row[:] = own if ratio == 1 else _resampled(own, ratio, selection.parts)
    return signal


def _resampled(own: NDArray[np.float64], ratio: Fraction, parts: Sequence[Stretch]) -> NDArray[np.float64]:
    """Resample each continuous part by itself (polyphase), so that nothing is smeared across a gap."""
    from scipy.signal import resample_poly

    pieces = []
    for part in parts:
        # It must start where both rates have a sample, or it would lag the other channels.
        early = part.first % ratio.denominator
        piece = own[int((part.first - early) * ratio) : math.ceil(part.stop * ratio)]
        piece = resample_poly(piece, ratio.denominator, ratio.numerator, padtype="mean")
        pieces.append(piece[early : early + part.stop - part.first])
    return np.concatenate(pieces)


def _acquisition(opened: OpenFile, slowest: Channel) -> Acquisition:
    labels = "\n".join(sorted(channel.label.casefold() for channel in opened.channels))
    return Acquisition(
        rate_hz=slowest.rate_hz,
        seconds=slowest.samples / slowest.rate_hz,
        channel_count=len(opened.channels),
        channel_set=hashlib.sha256(labels.encode(errors="replace")).hexdigest()[:8],
        year=opened.year,
    )
