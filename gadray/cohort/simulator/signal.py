"""Simulates one subject's EEG from sources at fixed places under the scalp.

Every source and every electrode has a random stream of its own, so an electrode's signal does not
depend on which others are listed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadray.errors import InputError
from gadray.io.electrodes import positions
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.keys import digest

RATE_HZ = 250.0

# A link is a rhythm that reaches its second electrodes a quarter of a cycle after its first.
ANXIETY_LINKS = ((("F3", "F7"), ("T7", "P7")), (("F4", "F8"), ("T8", "P8")))
_DEPRESSION_LINKS = ((("F3", "C3"), ("P3", "O1")), (("F4", "C4"), ("P4", "O2")))
_AGE_LINKS = ((("Fp1", "O1"), ("Fp2", "O2")),)

_SOURCE_PLACES = (*DEFAULT_CHANNELS, "Fz", "Cz", "Pz")
_SITE_LINKS = {"A": (("C3",), ("C4",)), "B": (("P3",), ("P4",)), "C": (("F3",), ("F4",))}
_HIGHEST_LEVEL = 10.0
_LEVEL_SCATTER = 0.2

_Part = tuple[NDArray[np.float64], NDArray[np.float32]]
"""Weights (channel, source) in microvolts, and time courses (source, sample)."""


@dataclass(frozen=True)
class Levels:
    """The strength of each planted pattern: 0 for none, 1 for a typical patient or for age 65."""

    anxiety: float
    depression: float
    age: float


def synthesise(
    subject: str,
    levels: Levels,
    channels: Sequence[str],
    samples: int,
    visit: int = 0,
    site: tuple[str, float] | None = None,
) -> NDArray[np.float64]:
    """Return the signal (channel, sample) in microvolts. `subject` seeds everything that is random.

    Another `visit` has the same person with new noise. `site` is a site's name and the strength of its effect.
    """
    head = _Head(subject, channels, samples, visit)
    # Subjects with the same target differ, so no model is perfect however long the recordings are.
    scatter = head.stream("levels").normal(0, _LEVEL_SCATTER, 3)
    planted = np.add([levels.anxiety, levels.depression, levels.age], scatter)
    shown = Levels(*np.minimum(planted, _HIGHEST_LEVEL))
    parts = [_background(head), *_rhythms(head, shown), *_links(head, shown), _blinks(head), _muscle(head)]
    if site:
        parts.append(_site_link(head, *site))
    weights = np.hstack([weights for weights, _ in parts]).astype(np.float32)
    courses = [course for _, part in parts for course in part]
    signal_uv = np.empty((len(channels), samples))
    for first in range(0, samples, 8192):
        piece = slice(first, min(first + 8192, samples))
        signal_uv[:, piece] = weights @ np.stack([course[piece] for course in courses])
    sensor_spectrum = head.one_over_f(0.8)
    for row, name in zip(signal_uv, channels, strict=True):
        rng = head.stream("electrode", name)
        row += 2.5 * head.noise(rng, sensor_spectrum)[:samples]
        row *= rng.lognormal(0, 0.1) * (_site_gain(name, *site) if site else 1)
    return signal_uv


class _Head:
    """One subject's electrodes, random streams and time axis."""

    def __init__(self, subject: str, channels: Sequence[str], samples: int, visit: int) -> None:
        from scipy import fft

        self._subject, self._visit = subject, visit
        self.places_m = positions(list(dict.fromkeys([*_SOURCE_PLACES, *channels])))
        if unknown := [name for name in channels if name not in self.places_m]:
            raise InputError(
                f"The simulator does not know where these electrodes are: {', '.join(unknown)}. "
                "Use names of the 10-5 system, such as Fp1 or FCz."
            )
        self.electrodes_m = np.array([self.places_m[name] for name in channels])
        self.samples = fft.next_fast_len(max(samples, round(4 * RATE_HZ)), real=True)
        self.hz = fft.rfftfreq(self.samples, 1 / RATE_HZ).astype(np.float32)

    def stream(self, *name: object) -> np.random.Generator:
        return np.random.default_rng(int(digest(self._subject, *name), 16))

    def _at_visit(self, rng: np.random.Generator) -> np.random.Generator:
        """Return the stream for a time course. The subject's traits come from `rng` itself, at every visit."""
        return np.random.default_rng([self._visit, int(rng.integers(2**63))]) if self._visit else rng

    def around(self, places: Sequence[str], width_m: float) -> NDArray[np.float64]:
        """Return each electrode's weight: 1 at the places, with a Gaussian fall-off from the nearest one."""
        squares = [((self.electrodes_m - self.places_m[place]) ** 2).sum(axis=1) for place in places]
        return np.exp(-np.min(squares, axis=0) / (2 * width_m**2))

    def one_over_f(self, exponent: float) -> NDArray[np.float32]:
        """Return an amplitude spectrum whose power falls as 1/f^exponent, above an amplifier's high-pass."""
        return self.hz / (self.hz**2 + 1) ** np.float32(0.5 + exponent / 4)

    def peak(self, centre_hz: float, width_hz: float) -> NDArray[np.float32]:
        """Return an amplitude spectrum with one Gaussian peak, truncated above the peak."""
        hz = self.hz[: np.searchsorted(self.hz, centre_hz + 5 * width_hz)]
        return np.exp(-(((hz - float(centre_hz)) / (2 * float(width_hz))) ** 2))

    def noise(self, rng: np.random.Generator, spectrum: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return noise of variance 1 with this amplitude spectrum."""
        from scipy import fft

        return fft.irfft(self._coefficients(rng, spectrum), self.samples, norm="forward")

    def rhythm(self, rng: np.random.Generator, centre_hz: float, width_hz: float) -> NDArray[np.float32]:
        """Return (2, sample): an amplitude-modulated rhythm of variance 1, and the same a quarter cycle later."""
        from scipy import fft

        coefficients = self._coefficients(rng, self.peak(centre_hz, width_hz))
        both = fft.irfft([coefficients, coefficients * -1j], self.samples, norm="forward")
        return both * self.envelope(rng, 0.3)

    def envelope(self, rng: np.random.Generator, depth: float) -> NDArray[np.float32]:
        """Return a slow gain of mean square about 1. It makes sources non-Gaussian, as ICA needs."""
        step, rng = round(RATE_HZ / 2), self._at_visit(rng)
        knots = rng.lognormal(-(depth**2), depth, (self.samples // step + 2, 1)).astype(np.float32)
        ramps = knots[:-1] + np.diff(knots, axis=0) * np.linspace(0, 1, step, endpoint=False, dtype=np.float32)
        return ramps.ravel()[: self.samples]

    def events(self, rng: np.random.Generator, per_minute: float, seconds: float) -> NDArray[np.float32]:
        """Return a time course with smooth bumps of about height 1 and this length, at random times."""
        course, rng = np.zeros(self.samples, dtype=np.float32), self._at_visit(rng)
        for _ in range(rng.poisson(per_minute * self.samples / RATE_HZ / 60)):
            bump = rng.uniform(0.7, 1.3) * np.hanning(round(rng.uniform(0.7, 1.3) * seconds * RATE_HZ))
            first = rng.integers(self.samples - len(bump))
            piece = course[first : first + len(bump)]
            np.maximum(piece, bump, out=piece, casting="same_kind")
        return course

    def _coefficients(self, rng: np.random.Generator, spectrum: NDArray[np.float32]) -> NDArray[np.complex64]:
        # Uniform draws are faster than normal ones, and their sum over frequencies is Gaussian too.
        draws = (self._at_visit(rng).random(2 * len(spectrum), dtype=np.float32) - 0.5).view(np.complex64)
        return draws * (spectrum * float(np.sqrt(3 / np.square(spectrum, dtype=float).sum())))


def _background(head: _Head) -> _Part:
    """Return 1/f activity under each 10-20 electrode, which reaches the neighbours without lag (volume conduction)."""
    rng = head.stream("background")
    spectrum = head.one_over_f(rng.normal(1.3, 0.05))
    weights = [rng.lognormal(np.log(9), 0.15) * head.around([place], 0.04) for place in _SOURCE_PLACES]
    courses = np.empty((len(_SOURCE_PLACES), head.samples), dtype=np.float32)
    for course in courses:
        np.multiply(head.noise(rng, spectrum), head.envelope(rng, 0.5), out=course)
    return np.transpose(weights), courses


def _rhythms(head: _Head, levels: Levels) -> Iterator[_Part]:
    """Yield travelling waves. Their strength, frequency, place and direction make a subject recognisable."""
    alpha1_uv = 7 * np.exp(-0.4 * levels.anxiety)
    for name, places, centre_hz, width_hz, amplitude_uv in (
        ("theta", ["Fz", "Cz"], 6.0, 0.8, 6.0),
        ("alpha1", ["O1", "P3"], 9.0, 0.45, alpha1_uv),
        ("alpha1", ["O2", "P4"], 9.0, 0.45, alpha1_uv),
        ("alpha2", ["O1", "O2", "Pz"], 11.0, 0.6, 7.0),
        ("alpha2", ["Fz"], 11.0, 0.6, 4.5),
        ("beta", ["Cz", "Pz"], 19.0, 3.0, 4.0),
    ):
        rng = head.stream(name, places)
        tilt = np.exp(head.electrodes_m @ rng.normal(0, 2, 3))
        strength = rng.lognormal(np.log(amplitude_uv), 0.2) * head.around(places, 0.07) * tilt
        lag = head.electrodes_m @ rng.normal(0, 12, 3)
        weights = np.transpose([strength * np.cos(lag), strength * np.sin(lag)])
        yield weights, head.rhythm(rng, centre_hz * rng.lognormal(0, 0.025), width_hz)


def _links(head: _Head, levels: Levels) -> Iterator[_Part]:
    """Yield the planted rhythms, each of which couples two sets of electrodes with a phase lag."""
    for name, links, level, centre_hz, width_hz, amplitude_uv in (
        ("anxiety", ANXIETY_LINKS, levels.anxiety, 20.0, 3.0, 4.0),
        ("depression", _DEPRESSION_LINKS, levels.depression, 6.0, 0.8, 5.5),
        ("age", _AGE_LINKS, levels.age, 20.0, 3.0, 4.0),
    ):
        # The power is a softplus of the level, since the scatter can make a level negative.
        power = np.logaddexp(0, 8 * level) / 8
        for link in links:
            weights = np.transpose([head.around(places, 0.025) for places in link])
            course = head.rhythm(head.stream(name, link), centre_hz, width_hz)
            yield amplitude_uv * np.sqrt(power) * weights, course


def _site_link(head: _Head, site: str, strength: float) -> _Part:
    """Return a phase-lagged alpha rhythm that every recording of a site has, so that PLI too shows the site."""
    weights = np.transpose([head.around(places, 0.025) for places in _SITE_LINKS[site]])
    return 5 * np.sqrt(min(strength, _HIGHEST_LEVEL)) * weights, head.rhythm(head.stream("site"), 11.0, 1.0)


def _site_gain(electrode: str, site: str, strength: float) -> float:
    """Return the gain of one electrode's amplifier at a site. It is the same for every seed."""
    own = np.random.default_rng(int(digest("gain", site, electrode), 16)).normal()
    return float(np.exp(0.15 * min(strength, _HIGHEST_LEVEL) * (own + list(_SITE_LINKS).index(site) - 1)))


def _blinks(head: _Head) -> _Part:
    rng = head.stream("blinks")
    weights = rng.uniform(80, 140) * head.around(["Fp1", "Fp2"], 0.04)
    return weights[:, None], head.events(rng, rng.uniform(4, 12), 0.35)[None]


def _muscle(head: _Head) -> _Part:
    rng = head.stream("muscle")
    sides = ("T7", "T8")
    weights = [rng.uniform(10, 20) * head.around([side], 0.03) for side in sides]
    bursts = [head.events(rng, 2, 1.0) * head.noise(rng, head.peak(60, 17)) for _ in sides]
    return np.transpose(weights), np.array(bursts)
