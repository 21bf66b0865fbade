"""Reading one recording, whatever its format, as the job's electrodes in microvolts."""

import bisect
import contextlib
import functools
import hashlib
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.bids_sidecars import apply_sidecars
from gadray.io.caps import records_against_vertex
from gadray.io.channel_matching import ChannelMatch, pick, scalp_electrodes, wanted_names
from gadray.io.electrodes import region, standard_name
from gadray.io.filters import Filters, commonest, in_series, without_placeholders
from gadray.io.formats.contents import Channel, OpenFile, check_rate, check_sample_count, printable
from gadray.io.formats.detection import open_file
from gadray.io.formats.faults import explained, why_not_fetched
from gadray.io.packed import LONG_VALUES, PackedChannel, PackedSignal, Signal, only_rows, with_constant_row
from gadray.io.recording import Acquisition, NewReference, Recording, Stretch
from gadray.io.references import (
    EAR_PAIRS,
    UNSPECIFIED,
    find_zero_reference,
    named_reference,
    own_references,
    reference_electrodes,
    reference_weights,
)
from gadray.io.sources import Source, local_copy
from gadray.io.timeline import Timeline, make_timeline
from gadray.io.units import to_microvolts, unit_flags
from gadray.job.schema import Data

VERSION = 3
"""Part of the key of every stored signal. Raise it when any file would be read differently."""

_MAX_CROPPED_AT_ONCE = 2**26
_READS_OF_A_LONG_FILE = 16


@dataclass(frozen=True)
class Header:
    """What is known of a recording before its signal is read. Lengths count only the samples that are used."""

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
    filters: Filters = field(default_factory=Filters, compare=False)
    """As in Recording.filters."""


@dataclass(frozen=True)
class _ChosenSignal:
    """The channels and samples of a file that a job uses."""

    names: tuple[str, ...]
    eeg: dict[str, int]
    """The channel of each of `names` that the file has."""
    eog: tuple[int, ...]
    ecg: tuple[int, ...]
    slowest: Channel
    """The chosen electrode with the lowest rate, which all channels are brought to."""
    timeline: Timeline
    reference: str
    left_out_reference: str | None
    flags: tuple[str, ...]
    for_reference: dict[str, int]
    """The channels that lead to the electrodes in preprocess.reference. Some may be in `eeg` too."""
    reference_weights: NDArray[np.float64] | None

    @property
    def rows(self) -> tuple[str, ...]:
        """The names of all channels to read, the job's first."""
        return tuple(dict.fromkeys([*self.names, *self.for_reference]))

    @property
    def deleted(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.eeg and name != self.left_out_reference)


def read_recording(source: Source, data: Data, reference: str | Sequence[str] = "keep") -> Recording:
    """Return the signal of data.channels. A RecordingError gives cause and fix; the caller names the file.

    `reference` is preprocess.reference. If it lists electrodes, those are read too.
    """
    names = wanted_names(data.channels)
    with _opened(source, data) as opened:
        chosen = _choose(opened, names, source, data, reference_electrodes(reference))
        rate_hz, stretches = chosen.slowest.rate_hz, _renumbered(chosen.timeline)
        signal, flags = _read_electrodes(opened, chosen, data.scale)
        marked_bad = [name for name, index in (chosen.eeg | chosen.for_reference).items() if opened.channels[index].bad]
        at_zero = find_zero_reference(signal, chosen.rows, stretches, rate_hz, chosen.reference)
        if at_zero in marked_bad and at_zero != chosen.reference:
            at_zero = None
        deleted = chosen.deleted
        if at_zero:
            signal = with_constant_row(signal, chosen.rows.index(at_zero), 0.0)
        elif chosen.left_out_reference:  # The file has been re-referenced since, so its zeros would be wrong.
            signal = with_constant_row(signal, names.index(chosen.left_out_reference), np.nan)
            deleted = tuple(name for name in names if name not in chosen.eeg)
        return Recording(
            signal_uv=only_rows(signal, range(len(names))),
            rate_hz=rate_hz,
            channels=names,
            stretches=stretches,
            acquisition=_acquisition(opened, chosen, at_zero or chosen.reference),
            marked_bad=tuple(name for name in marked_bad if name != at_zero and name in names),
            eog=_read_or_pack(opened, chosen.eog, chosen) if chosen.eog else None,
            ecg=_read_or_pack(opened, chosen.ecg, chosen) if chosen.ecg else None,
            flags=(*chosen.flags, *flags),
            reference_electrode=at_zero if at_zero in names else None,
            deleted=deleted,
            filters=_filters(opened, chosen),
            new_reference=_new_reference(signal, chosen, marked_bad, at_zero),
        )


def inspect_recording(source: Source, data: Data, reference: str | Sequence[str] = "keep") -> Header:
    """Return what the headers say of a recording, with the errors of read_recording. A bare matrix is read."""
    names = wanted_names(data.channels)
    with _opened(source, data) as opened:
        chosen = _choose(opened, names, source, data, reference_electrodes(reference))
        if opened.bare:
            _read_electrodes(opened, chosen, data.scale)
            if chosen.eog or chosen.ecg:
                _read(opened, chosen.eog + chosen.ecg, chosen)
    rate_hz, timeline = chosen.slowest.rate_hz, chosen.timeline
    return Header(
        rate_hz,
        timeline.samples / rate_hz,
        max(stretch.stop - stretch.first for stretch in timeline.stretches) / rate_hz,
        chosen.flags,
        timeline.blocks,
        timeline.used_blocks,
        chosen.reference,
        chosen.left_out_reference,
        chosen.deleted,
        _filters(opened, chosen),
    )


def list_electrodes(source: Source, data: Data) -> tuple[str, ...]:
    """Return the scalp electrodes that a file offers, by their standard names. data.channels is ignored."""
    with _opened(source, data, start_only=True) as opened:
        return scalp_electrodes(opened.channels, data.rename, data.montage)


@contextlib.contextmanager
def _opened(source: Source, data: Data, *, start_only: bool = False) -> Iterator[OpenFile]:
    """Open the file, and turn every fault of the file into a RecordingError."""
    if source.in_memory is not None:
        from gadray.io.formats.mne_readers import open_object

        yield open_object(source.in_memory)
        return
    with local_copy(source) as local, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for path in (str(local.path), *local.companions):
            if reason := why_not_fetched(path):
                raise RecordingError(reason)
        try:
            with open_file(str(local.path), data.matrix, start_only=start_only) as opened:
                yield apply_sidecars(opened, local.companions)
        except Exception as error:
            raise explained(error) from None


def _choose(
    opened: OpenFile, names: tuple[str, ...], source: Source, data: Data, wanted_reference: Sequence[str]
) -> _ChosenSignal:
    if not opened.channels:
        raise RecordingError("it has no signals, only annotations. Leave it out of the cohort.")
    may_lack = functools.partial(_may_lack, opened, len(names), data)
    match = pick(opened.channels, names, data.rename, data.montage, may_lack)
    eeg = {name: copies[0] for name, copies in zip(names, match.copies, strict=True) if copies}
    channels = [opened.channels[index] for index in eeg.values()]
    for name, channel in zip(eeg, channels, strict=True):
        if all(other.defect for other in channels):
            raise RecordingError(f"each of its electrodes {channel.defect}. Export the EEG again, in microvolts.")
        if channel.defect:
            raise RecordingError(f"{name} {channel.defect}. Leave it out of data.channels.")
        check_rate(channel.rate_hz)
    slowest = min(channels, key=lambda channel: channel.rate_hz)
    if slowest.samples < 1:
        raise RecordingError("it has a header but no samples. Copy or export it again.")

    # A bad electrode is interpolated throughout, so a mark on it costs nothing either.
    labels = [channel.label for channel in channels if not channel.bad]
    settings = data if source.block is None else data.model_copy(update={"blocks": [source.block]})
    timeline = make_timeline(opened, slowest, labels, source.span_s, settings)
    used = [opened.channels[index].samples for index in (*eeg.values(), *match.eog, *match.ecg)]
    check_sample_count(max(sum(used) * timeline.samples, max(used) * timeline.end) // slowest.samples)

    flags = [*opened.flags, *match.flags, *unit_flags(channels), *timeline.flags]
    if any(channel.rate_hz != slowest.rate_hz for channel in channels):
        flags.append(f"electrodes differ in rate: all brought to {slowest.rate_hz:g} Hz")
    reference = named_reference(match.references, opened.reference)
    left_out = _left_out_reference(opened, [name for name in names if name not in eeg], reference, data)
    sources, weights = _reference_channels(opened, wanted_reference, names, match, reference, data)
    for_reference = {name: copies[0] for name, copies in sources.items()}
    chosen = _ChosenSignal(
        names, eeg, match.eog, match.ecg, slowest, timeline, reference, left_out, tuple(flags), for_reference, weights
    )
    for name, copies in (sources | dict(zip(names, match.copies, strict=True))).items():
        if len(copies) > 1:
            _check_identical(name, copies, opened, chosen)
    return chosen


def _reference_channels(
    opened: OpenFile, wanted: Sequence[str], names: Sequence[str], match: ChannelMatch, named: str, data: Data
) -> tuple[dict[str, tuple[int, ...]], NDArray[np.float64] | None]:
    """Return the channels that lead to the wanted reference, by name, and their weights in each of `names`."""
    if not wanted:
        return {}, None
    other_ears = [name for pair in EAR_PAIRS if set(pair) & set(wanted) for name in pair]
    asked = list(dict.fromkeys([*wanted, *other_ears]))
    extra = pick(opened.channels, asked, data.rename, data.montage, lambda missing, references: True)
    found = {name: copies for name, copies in zip(asked, extra.copies, strict=True) if copies}
    in_labels = iter(match.references)
    against = own_references(named, [next(in_labels) if copies else "" for copies in match.copies], extra.references)
    offered = dict(zip(found, against[len(names) :], strict=True))
    usable = {name: own for name, own in offered.items() if not opened.channels[found[name][0]].defect}
    used, weights = reference_weights(wanted, against[: len(names)], usable)
    return {name: found[name] for name in used}, weights


def _new_reference(
    signal: Signal, chosen: _ChosenSignal, marked_bad: Sequence[str], at_zero: str | None
) -> NewReference | None:
    if chosen.reference_weights is None:
        return None
    # The electrode that the file was recorded against adds nothing, and is not flat.
    names = tuple(name for name in chosen.for_reference if name != at_zero)
    return NewReference(
        names,
        only_rows(signal, [chosen.rows.index(name) for name in names]),
        chosen.reference_weights[:, [name != at_zero for name in chosen.for_reference]],
        tuple(name for name in names if name in marked_bad),
    )


def _may_lack(opened: OpenFile, wanted: int, data: Data, missing: Sequence[str], references: Sequence[str]) -> bool:
    """Return whether every missing electrode is the reference, or can have been deleted by cleaning."""
    left_out = _left_out_reference(opened, missing, named_reference(references, opened.reference), data)
    others = [name for name in missing if name != left_out]
    listed = {standard_name(label) for label in opened.removed}
    return (
        2 * len(others) < wanted
        and len(missing) < wanted
        and all(region(name) != "other" and (opened.cleaned or name in listed) for name in others)
    )


def _left_out_reference(opened: OpenFile, missing: Sequence[str], reference: str, data: Data) -> str | None:
    if reference in missing:
        return reference
    # EGI records against the vertex, and often exports only the other sensors.
    labels = [channel.label for channel in opened.channels]
    on_a_net = "Cz" in missing and data.montage and records_against_vertex(data.montage, labels)
    return "Cz" if on_a_net and reference in ("", UNSPECIFIED, "average") else None


def _read_electrodes(opened: OpenFile, chosen: _ChosenSignal, scale: float) -> tuple[Signal, list[str]]:
    """Return a row in microvolts for each of `chosen.rows`, and flags about their unit."""
    indices = list((chosen.eeg | chosen.for_reference).values())
    signal = _read_or_pack(opened, indices, chosen)
    channels = [opened.channels[index] for index in indices]
    flags = to_microvolts(signal, channels, _renumbered(chosen.timeline), chosen.slowest.rate_hz, scale)
    for values in [each.values for each in signal.channels] if isinstance(signal, PackedSignal) else [signal]:
        values[np.isinf(values)] = np.nan
    for row, name in enumerate(chosen.names):
        if name not in chosen.eeg:
            signal = with_constant_row(signal, row, 0.0 if name == chosen.left_out_reference else np.nan, insert=True)
    return signal, flags


def check_resampled_size(channels: int, seconds: float, rate_hz: float) -> None:
    """Refuse a recording that preprocess.rate would make larger than any file may be."""
    try:
        check_sample_count(round(channels * seconds * rate_hz))
    except RecordingError as error:
        raise RecordingError(f"at the preprocess.rate of {rate_hz:g} Hz, {error}") from None


def samples_kept(samples: int, rate_hz: float, max_seconds: float | None) -> int:
    """Return how many of a recording's samples data.max_seconds keeps."""
    return samples if max_seconds is None else max(1, round(min(samples, max_seconds * rate_hz)))


def _check_identical(name: str, copies: Sequence[int], opened: OpenFile, chosen: _ChosenSignal) -> None:
    """Refuse an electrode that several channels name, unless their signals are identical."""
    channels = [opened.channels[index] for index in copies]
    if len({(channel.rate_hz, channel.unit, channel.defect) for channel in channels}) == 1:
        first = _read(opened, copies[:1], chosen)
        others = (_read(opened, [index], chosen) for index in copies[1:])
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            return
    labels = [printable(channel.label) for channel in channels]
    key = f"{labels[0]}#1" if labels[0].casefold() == labels[1].casefold() else labels[0]
    raise RecordingError(
        f"{name} is ambiguous: the channels '{labels[0]}' and '{labels[1]}' both name it, and their "
        f"signals differ. Choose one with data.rename, such as {{'{key}': {name}}}."
    )


def _read_or_pack(opened: OpenFile, indices: Sequence[int], chosen: _ChosenSignal) -> Signal:
    """Return what `_read` does. A long recording is read a few channels at a time, and packed."""
    samples = chosen.timeline.samples
    if len(chosen.names) * samples <= LONG_VALUES:
        return _read(opened, indices, chosen)
    step = len(indices) if opened.bare else math.ceil(len(indices) / _READS_OF_A_LONG_FILE)
    packed: list[PackedChannel] = []
    for first in range(0, len(indices), step):
        packed += map(PackedChannel.of, _read(opened, indices[first : first + step], chosen))
    return PackedSignal(tuple(packed), ((0, samples),))


def _read(opened: OpenFile, indices: Sequence[int], chosen: _ChosenSignal) -> NDArray[np.float64]:
    """Return the kept samples as a (channel, sample) array at the chosen rate, in the file's units."""
    timeline = chosen.timeline
    cropped = timeline.samples < timeline.end
    # A late span of a long file is read one channel at a time, so that what precedes it is never all in memory.
    at_once = not cropped or len(indices) * timeline.end <= _MAX_CROPPED_AT_ONCE
    if at_once and all(opened.channels[index].samples == chosen.slowest.samples for index in indices):
        signal = opened.read(indices, timeline.end)
        return _kept(signal, timeline) if cropped else signal
    signal = np.empty((len(indices), timeline.samples))
    for row, index in zip(signal, indices, strict=True):
        # All channels span the same time, so this is the exact ratio of the rates.
        ratio = Fraction(opened.channels[index].samples, chosen.slowest.samples)
        own = opened.read([index], math.ceil(timeline.end * ratio))[0]
        row[:] = _kept(own if ratio == 1 else _resampled(own, ratio, timeline.parts), timeline)
    return signal


def _kept(signal: NDArray[np.float64], timeline: Timeline) -> NDArray[np.float64]:
    return np.concatenate([signal[..., each.first : each.stop] for each in timeline.kept], axis=-1)


def _renumbered(timeline: Timeline) -> tuple[Stretch, ...]:
    """Return the usable stretches, with their samples counted along the kept ones."""
    firsts = [each.first for each in timeline.kept]
    before = [0, *itertools.accumulate(each.stop - each.first for each in timeline.kept)]
    stretches = []
    for stretch in timeline.stretches:
        index = bisect.bisect_right(firsts, stretch.first) - 1
        dropped = firsts[index] - before[index]
        stretches.append(Stretch(stretch.first - dropped, stretch.stop - dropped, stretch.onset_s))
    return tuple(stretches)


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


def _filters(opened: OpenFile, chosen: _ChosenSignal) -> Filters:
    channels = [opened.channels[index] for index in chosen.eeg.values()]
    own = commonest(without_placeholders(channel.filters, channel.rate_hz) for channel in channels)
    return in_series([own, without_placeholders(opened.filters, chosen.slowest.rate_hz)])


def _acquisition(opened: OpenFile, chosen: _ChosenSignal, reference: str) -> Acquisition:
    labels = "\n".join(sorted(channel.label.casefold() for channel in opened.channels))
    return Acquisition(
        rate_hz=chosen.slowest.rate_hz,
        seconds=chosen.timeline.offered_s,
        channel_count=len(opened.channels),
        channel_set=hashlib.sha256(labels.encode(errors="replace")).hexdigest()[:8],
        year=opened.year,
        reference=reference,
        blocks=chosen.timeline.used_blocks,
    )
