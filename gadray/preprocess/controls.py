"""Negative controls: measures of what in a recording is not brain, taken before the job's own filters.

Each is built so that a brain rhythm leaves it alone: it lies outside the rhythms' frequencies, compares electrodes at
one frequency, or counts only peaks that are narrower than a rhythm.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gadray.io.recording import Recording
from gadray.preprocess.damage import blocks, is_missing

if TYPE_CHECKING:
    import pandas as pd

CONTROLS = ("filter", "muscle", "eyes", "lines")
STATED = ("high_pass_hz", "low_pass_hz", "notch_hz")
"""The measures that come from the header. The others come from the signal."""

_Floats = NDArray[np.floating[Any]]
_Hz = tuple[float, float]


@dataclass(frozen=True)
class Measure:
    """One number for each recording."""

    control: str
    description: str
    """What differs, if the measure goes with the target."""
    quantity: str
    """What the number is, with its unit."""
    level: str = ""
    """For a ratio, the name of the absolute level that its artifact moves the same way. A change of the ratio without
    it comes from the other term, as when more delta dilutes the eyes' share."""
    frequency: str = ""
    """For a peak, the name of its frequency."""


_SEGMENT_S = 4.0
_MOST_SEGMENTS = 60
_HIGHEST_HZ = 128
_HIGHEST_SHARE_OF_RATE = 0.495
_FLAT_UV = 0.05
_TINY = 1e-20

# From a range inside the pass band to one beyond a possible edge. They avoid 50 and 60 Hz.
_LOW_PASS: dict[str, tuple[_Hz, _Hz]] = {
    "fall_32_38": ((31, 34), (37, 40)),
    "fall_34_43": ((32, 36), (41, 45)),
    "fall_42_68": ((40, 44), (65, 71)),
    "fall_68_90": ((65, 71), (86, 94)),
    "fall_90_112": ((86, 94), (108, 116)),
}
_HIGH_PASS = (1, 1.5), (0.25, 0.5)
_STEEPEST_EXPONENT = 2
"""A spectrum that falls no faster than 1/f to this power shows no low-pass."""

_MUSCLE_HZ = ((35, 45), (52, 58), (65, 95))
_MUSCLE_SITES = {
    "temporal": re.compile(r"(F|FT|T|TP|P)(7|8|9|10)"),
    "forehead": re.compile(r"Fp.|AF[3478]"),
    "neck": re.compile(r"(O|I)[z12]|PO(7|8|9|10)"),
}

_EYES_HZ = (0.5, 3)
_ABOVE_EYES = (("Fp1", "Fp2", "Fpz"), ("AF7", "AF8"), ("AF3", "AF4", "AFz"))
_BEHIND_THOSE = ("F3", "F4", "Fz")
_BESIDE_EYES = (("F7", "F8"), ("AF7", "AF8"), ("F9", "F10"))
_FRONTAL = re.compile(r"(N|A?F).*")
_BLINK_RATE_HZ = 40
_BLINK_UV = 40
_LEAST_BLINKS_PER_MINUTE = 3

_MAINS_HZ = (50, 60)
# Alpha can be as narrow as a line, so its range is left out.
_LINE_RANGES: dict[str, _Hz] = {
    "line_low": (2, 6.5),
    "line_middle": (14, 30),
    "line_high": (30, 48),
    "line_top": (48, 125),
}
_FLANK_HZ = (0.75, 1.25)
_LEAST_LINE_DB = 6
_LEAST_NOTCH_DB = 3

MEASURES = {
    "high_pass_hz": Measure("filter", "the high-pass in the header", "high-pass in the header (Hz)"),
    "low_pass_hz": Measure("filter", "the low-pass in the header", "low-pass in the header (Hz)"),
    "notch_hz": Measure("filter", "the notch in the header", "notch in the header (Hz)"),
    "fall_below_1": Measure(
        "filter", "a high-pass edge near 1 Hz", "change of power below 1 Hz (dB)", "fall_below_1_level"
    ),
    **{
        name: Measure(
            "filter",
            f"a low-pass edge at {low}-{high} Hz",
            f"change of power from {low} to {high} Hz (dB)",
            f"{name}_level",
        )
        for name in _LOW_PASS
        for _, low, high in [name.split("_")]
    },
    "notch": Measure("filter", "a notch at the mains frequency", "change of power at the mains frequency (dB)"),
    **{
        f"muscle_{site}_{low}": Measure(
            "muscle",
            f"{low}-{high} Hz power {where}",
            f"{low}-{high} Hz power {where} (dB over the quiet electrodes)",
            f"muscle_{site}_{low}_level",
        )
        for low, high in _MUSCLE_HZ
        for site, where in {
            "temporal": "at the temporal electrodes",
            "forehead": "on the forehead",
            "neck": "above the neck",
            "anywhere": "at the noisiest electrodes",
        }.items()
    },
    "blinks": Measure("eyes", "the rate of blinks", "blinks per minute"),
    "eyes_vertical": Measure(
        "eyes",
        "slow waves above the eyes",
        "0.5-3 Hz power above the eyes (dB over the next row)",
        "eyes_vertical_level",
    ),
    "eyes_horizontal": Measure(
        "eyes",
        "slow waves between the temples",
        "0.5-3 Hz power between the temples (dB over other electrodes)",
        "eyes_horizontal_level",
    ),
    "mains": Measure("lines", "the mains", "height of the mains peak (dB)", "mains_level", "mains_hz"),
    **{
        name: Measure(
            "lines",
            f"a narrow peak between {low:g} and {high:g} Hz",
            f"height of any narrow peak at {low:g}-{high:g} Hz (dB)",
            frequency=f"{name}_hz",
        )
        for name, (low, high) in _LINE_RANGES.items()
    },
}


def measure_controls(recording: Recording) -> dict[str, float]:
    """Return `MEASURES` by name, with their levels and frequencies.

    Those that the recording's rate, length or electrodes do not allow are left out.
    """
    measures = {name: value for name, value in asdict(recording.filters).items() if value is not None}
    if segments := _segments(recording):
        fourier, hz, channels = segments.fourier, segments.hz, segments.channels
        quiet = _quiet_channels(fourier, hz)
        recorded = _density(fourier)
        density = _density(fourier - fourier[quiet].mean(axis=0)) if len(quiet) > 2 else recorded
        measures |= _high_pass(recorded, hz) | _low_pass_and_notch(np.median(density[quiet], axis=0), hz)
        measures |= _muscle(density, quiet, channels, hz)
        measures |= _eye_movements(fourier, channels, hz) | _blinks(segments)
        measures |= _lines([recorded, density], hz, fourier.shape[1])
    return {name: round(float(value), 3) for name, value in measures.items() if np.isfinite(value)}


def measures_table(measures: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    """Return the table `control_measures`, from what `measure_controls` gave for each recording by its name."""
    import pandas as pd

    rows = [(recording, name, value) for recording, own in measures.items() for name, value in sorted(own.items())]
    table = pd.DataFrame(rows, columns=["recording", "measure", "value"])
    return table.astype({"recording": "category", "measure": "category", "value": float})


@dataclass(frozen=True)
class _Segments:
    """Half-overlapping segments from across a recording, without dead channels and without gaps in the others."""

    channels: list[str]
    hz: _Floats
    fourier: NDArray[np.complex64]
    """(channel, segment, frequency). The squared magnitude is a density in uV^2/Hz."""
    slow_uv: _Floats
    """(channel, segment, sample), at `slow_rate_hz`."""
    slow_rate_hz: float


def _segments(recording: Recording) -> _Segments | None:
    from scipy import fft  # The driver reads MEASURES, and need not wait for SciPy.

    rate_hz, stretches = recording.rate_hz, recording.stretches
    samples = min(round(_SEGMENT_S * rate_hz), max((each.stop - each.first for each in stretches), default=0))
    if samples < max(rate_hz / 2, 8):
        return None
    firsts = np.concatenate([np.arange(each.first, each.stop - samples + 1, samples // 2) for each in stretches])
    firsts = firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), _MOST_SEGMENTS)).round().astype(int)]
    taper = np.hanning(samples + 2)[1:-1]
    taper = (taper * np.sqrt(2 / (rate_hz * np.sum(taper**2)))).astype(np.float32)
    hz = np.round(fft.rfftfreq(samples, 1 / rate_hz), 6)
    hz = hz[hz <= min(_HIGHEST_SHARE_OF_RATE * rate_hz, _HIGHEST_HZ)]
    block = max(int(rate_hz / _BLINK_RATE_HZ), 1)

    shape = len(recording.channels), len(firsts)
    fourier, slow_uv = np.empty((*shape, len(hz)), np.complex64), np.empty((*shape, samples // block), np.float32)
    for number, first in enumerate(firsts.tolist()):
        segment = recording.signal_uv[:, first : first + samples]
        if (missing := is_missing(segment)).any():
            segment = np.where(missing.any(axis=1, keepdims=True), 0, segment)
        centred = (segment - segment.mean(axis=1, keepdims=True)).astype(np.float32)
        fourier[:, number] = fft.rfft(centred * taper)[:, : len(hz)]
        slow_uv[:, number] = blocks(centred, block) @ np.full(block, 1 / block, np.float32)

    alive = np.ptp(slow_uv, axis=-1) > _FLAT_UV
    live = (alive.sum(axis=1) > alive.sum(axis=1).max() / 2) & ~np.isin(recording.channels, recording.marked_bad)
    whole = alive[live].all(axis=0)
    if not (live.any() and whole.any()):
        return None
    channels, kept = [name for name, used in zip(recording.channels, live, strict=True) if used], np.ix_(live, whole)
    return _Segments(channels, hz, fourier[kept], slow_uv[kept], rate_hz / block)


def _inside(hz: _Floats, edges: _Hz) -> NDArray[np.bool_]:
    """Return a mask of a range, which is empty unless the spectrum covers all of it."""
    return (hz >= edges[0]) & (hz <= edges[1]) & (hz[-1] + hz[1] > edges[1])


def _decibels(power: Any) -> Any:
    return 10 * np.log10(power + _TINY)


def _density(fourier: NDArray[np.complex64]) -> _Floats:
    """Return the power density (channel, frequency) in dB, without the tenth of the segments that are largest."""
    power = fourier.real**2 + fourier.imag**2
    size = power.sum(axis=(0, 2))
    usual = (size <= np.quantile(size, 0.9, method="higher")).astype(np.float32)
    return _decibels(usual @ power / usual.sum())


def _level(density: _Floats, hz: _Floats, edges: _Hz) -> Any:
    """Return the median over a range, which lines do not move, or NaN if the spectrum does not reach it."""
    inside = _inside(hz, edges)
    return np.median(density[..., inside], axis=-1) if inside.any() else np.full(density.shape[:-1], np.nan)


def _quiet_channels(fourier: NDArray[np.complex64], hz: _Floats) -> NDArray[np.intp]:
    """Return the half of the channels with the least muscle. Their mean is a reference that spreads none of it."""
    inside = _inside(hz, _MUSCLE_HZ[0])
    high = fourier[..., inside if inside.any() else hz >= 0.75 * hz[-1]]
    power = np.median(_density(high - high.mean(axis=0)), axis=1)
    return np.argsort(power, kind="stable")[: -(-len(power) // 2)]


def _high_pass(density: _Floats, hz: _Floats) -> dict[str, float]:
    """Return the spectrum's fall towards 0 Hz, in the channels where it falls most: eyes and sweat fill in others."""
    passed, level = (_level(density, hz, edges) for edges in _HIGH_PASS)
    return {
        "fall_below_1": np.minimum(np.quantile(level - passed, 0.15), 0),
        "fall_below_1_level": np.quantile(level, 0.15),
    }


def _low_pass_and_notch(background: _Floats, hz: _Floats) -> dict[str, float]:
    """Return the falls of the quiet channels' spectrum. All that need no filter to explain them count as equal."""
    measures: dict[str, float] = {}
    for name, (passed, stopped) in _LOW_PASS.items():
        level = _level(background, hz, stopped)
        natural = _STEEPEST_EXPONENT * _decibels(sum(passed) / sum(stopped))
        measures[name] = np.minimum(level - _level(background, hz, passed), natural)
        measures[f"{name}_level"] = level
    dips = [
        _level(background, hz, (mains - 1.5, mains + 1.5))
        - np.minimum(_level(background, hz, (mains - 6, mains - 4)), _level(background, hz, (mains + 4, mains + 6)))
        for mains in _MAINS_HZ
    ]
    deepest = np.fmin.reduce(dips)
    return measures | {"notch": 0 if deepest > -_LEAST_NOTCH_DB else deepest}


def _muscle(density: _Floats, quiet: NDArray[np.intp], channels: Sequence[str], hz: _Floats) -> dict[str, float]:
    """Return the high-frequency power near muscles, over that of the quiet channels. A filter or gain cancels."""
    if len(channels) < 2:
        return {}
    rows = {site: [bool(names.fullmatch(name)) for name in channels] for site, names in _MUSCLE_SITES.items()}
    measures: dict[str, float] = {}
    for edges in _MUSCLE_HZ:
        power = _level(density, hz, edges)
        sites = {site: power[own] for site, own in rows.items() if any(own)}
        for site, levels in (sites | {"anywhere": np.sort(power)[-max(len(power) // 4, 1) :]}).items():
            measures[f"muscle_{site}_{edges[0]}"] = levels.mean() - np.median(power[quiet])
            measures[f"muscle_{site}_{edges[0]}_level"] = levels.mean()
    return measures


def _rows(channels: Sequence[str], names: Sequence[str]) -> list[int]:
    return [channels.index(name) for name in names if name in channels]


def _eye_rows(channels: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the electrodes nearest above the eyes, and those that are not frontal."""
    above = next(filter(None, (_rows(channels, names) for names in _ABOVE_EYES)), [])
    return above, [row for row, name in enumerate(channels) if not _FRONTAL.fullmatch(name)]


def _eye_movements(fourier: NDArray[np.complex64], channels: Sequence[str], hz: _Floats) -> dict[str, float]:
    """Return the slow power in the eyes' two fields, which fall off towards the back faster than frontal delta."""
    above, back = _eye_rows(channels)
    slow = fourier[..., _inside(hz, _EYES_HZ)]
    if not back or not slow.size:
        return {}
    slow = slow - slow[back].mean(axis=0)

    def power(signal: NDArray[np.complex64]) -> Any:
        return _decibels(np.mean(signal.real**2 + signal.imag**2, axis=(-2, -1)))

    measures: dict[str, float] = {}
    if above and (behind := _rows(channels, _BEHIND_THOSE) or back[: len(back) * (len(back) > 1)]):
        level = power(slow[above].mean(axis=0))
        measures |= {"eyes_vertical": level - power(slow[behind]).mean(), "eyes_vertical_level": level}
    sides = next((rows for names in _BESIDE_EYES if len(rows := _rows(channels, names)) == 2), None)
    if sides and len(back) > 1:
        level = power(slow[sides[0]] - slow[sides[1]])
        measures |= {"eyes_horizontal": level - np.median(power(slow[back])), "eyes_horizontal_level": level}
    return measures


def _blinks(segments: _Segments) -> dict[str, float]:
    """Return the rate of brief, large waves above the eyes in excess of those of opposite sign. A rhythm has both."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    (above, back), rate_hz = _eye_rows(segments.channels), segments.slow_rate_hz
    if not above or not back:
        return {}
    vertical = segments.slow_uv[above].mean(axis=0) - segments.slow_uv[back].mean(axis=0)
    fast, slow = (gaussian_filter1d(vertical, seconds * rate_hz) for seconds in (0.04, 0.4))
    wave = (fast - slow).ravel()
    height = max(_BLINK_UV, 2.5 * np.median(np.abs(wave)) / 0.6745)
    up, down = (len(find_peaks(sign * wave, height, distance=max(0.3 * rate_hz, 1))[0]) for sign in (1, -1))
    rate = abs(up - down) * 60 * rate_hz / len(wave)
    return {"blinks": rate if rate >= _LEAST_BLINKS_PER_MINUTE else 0}


def _lines(densities: Sequence[_Floats], hz: _Floats, segments: int) -> dict[str, float]:
    """Return the height and frequency of the highest narrow peak in each range. The height is 0 without one."""
    near, far = (max(round(flank / hz[1]), least) for flank, least in zip(_FLANK_HZ, (2, 3), strict=True))
    if len(hz) <= 2 * far:
        return {}
    heights = []
    for density in densities:  # A line that all channels share is in the first, and one that it hides in the second.
        around = sliding_window_view(density, 2 * far + 1, axis=1)
        flanks = np.maximum(around[..., : far - near + 1].mean(axis=-1), around[..., far + near :].mean(axis=-1))
        heights.append(np.quantile(around[..., far] - flanks, 0.8, axis=0))
    height, centre = np.max(heights, axis=0), hz[far:-far]
    height[height < max(_LEAST_LINE_DB, 20 / np.sqrt(segments))] = 0  # Few segments give chance peaks.
    from_mains = np.min([abs(centre - mains * harmonic) for mains in _MAINS_HZ for harmonic in (1, 2)], axis=0)
    ranges = {name: (centre >= low) & (centre < high) & (from_mains > 1) for name, (low, high) in _LINE_RANGES.items()}
    measures: dict[str, float] = {}
    for name, inside in {"mains": from_mains <= 1, **ranges}.items():
        if inside.any():
            peak = np.flatnonzero(inside)[height[inside].argmax()]
            measures |= {name: height[peak], f"{name}_hz": centre[peak] if height[peak] else np.nan}
    if "mains" in measures:
        measures["mains_level"] = float(np.quantile(densities[0][:, far:-far][:, from_mains <= 1].max(axis=1), 0.8))
    return measures
