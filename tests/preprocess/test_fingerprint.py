import numpy as np
import pytest
from scipy.signal import butter, resample_poly, sosfilt

from gadray.cohort.simulator.subjects import simulate_recording, simulated_source
from gadray.io.recording import Stretch
from gadray.job.schema import DEFAULT_CHANNELS, Simulate
from gadray.preprocess.fingerprint import find_overlaps, fingerprint, signal_hash
from tests.preprocess.signals import blinks, brain, filtered, recording

pytestmark = pytest.mark.filterwarnings(
    "error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning"
)

RAW = brain(120)
ORIGINAL = fingerprint(recording(RAW))
STRANGER = fingerprint(recording(brain(120, seed=1)))


def test_the_hash_follows_the_signal_alone():
    raw = RAW[:, :500].copy()
    raw[0, :2] = 0, np.nan
    twin = np.asfortranarray(raw)
    twin[0, :2] = -0.0, -np.nan
    assert signal_hash(recording(raw)) == signal_hash(recording(twin, flags=("truncated",)))
    twin[5, 400] += 0.01
    others = [recording(raw), recording(twin), recording(raw, 256), recording(raw.reshape(8, -1))]
    assert len({signal_hash(other) for other in others}) == 4


@pytest.mark.parametrize(
    ("export", "rate_hz"),
    [
        (lambda x: x, 250),
        (lambda x: -1e-3 * x + 7, 250),
        (lambda x: np.round(resample_poly(x, 64, 125, axis=1) * 2), 128),
        (lambda x: resample_poly(x, 2, 1, axis=1), 500),
        (lambda x: filtered(x - x.mean(axis=0), (4, 30), 250), 250),
        (lambda x: sosfilt(butter(4, (1, 40), "bandpass", output="sos", fs=250), x), 250),
        (lambda x: (x - x[4])[::-1], 250),
        (lambda x: np.where(np.arange(x.shape[1]) // 200 == 20, np.nan, x), 250),
    ],
    ids=["cropped", "rescaled", "requantised", "upsampled", "filtered", "causal", "re-referenced", "NaN"],
)
@pytest.mark.parametrize("first", [1, 12_347])
def test_a_re_exported_crop_is_found_at_its_offset(export, rate_hz, first):
    copy = fingerprint(recording(export(RAW[:, first : first + 10_000]), rate_hz))
    (overlap,) = find_overlaps({"b": copy, "c": STRANGER, "a": ORIGINAL})
    assert (overlap.first, overlap.second) == ("a", "b")
    assert overlap.offset_s == pytest.approx(first / 250, abs=0.03)
    assert 33 < overlap.seconds <= 40


def test_two_channels_and_a_partial_overlap_are_enough():
    late, early = (recording(RAW[:2, span], channels=("Fp1", "Fp2")) for span in (slice(10_000, None), slice(15_000)))
    (overlap,) = find_overlaps({"a": fingerprint(late), "b": fingerprint(early)})
    assert overlap.offset_s == pytest.approx(-40, abs=0.01)
    assert 16 < overlap.seconds <= 20


def test_times_count_the_gaps():
    stretches = (Stretch(0, 100, 0), Stretch(100, 30_000, 50.4))
    (overlap,) = find_overlaps({"a": fingerprint(recording(RAW, stretches=stretches)), "b": ORIGINAL})
    assert overlap.offset_s == pytest.approx(50, abs=0.01)


def test_a_simulated_cohort_has_no_pair():
    sources = [simulated_source(Simulate(seconds=60), 0, row) for row in range(24)]
    cohort = {str(row): fingerprint(simulate_recording(s.simulated, DEFAULT_CHANNELS)) for row, s in enumerate(sources)}
    assert min(map(len, cohort.values())) > 40
    assert find_overlaps(cohort) == []


def test_a_shared_calibration_signal_blink_train_and_flat_ending_make_no_pair():
    time_s = np.arange(7500) / 250
    calibration = np.outer(np.arange(16), 10 * np.sign(np.sin(2 * np.pi * time_s + 0.1)))
    cohort = {
        str(seed): fingerprint(recording(np.hstack([calibration, brain(30, seed) + blinks(7500), 0 * calibration])))
        for seed in range(4)
    }
    assert find_overlaps(cohort) == []


@pytest.mark.parametrize("raw", [np.zeros((2, 3000)), np.full((2, 3000), np.nan), RAW[:2, :100], RAW[[0, 0]]])
def test_nothing_to_go_by_gives_an_empty_fingerprint(raw):
    landmarks = fingerprint(recording(raw, channels=("O1", "O2")))
    assert (landmarks.shape, landmarks.dtype) == ((0, 2), np.int64)
    assert find_overlaps({"a": landmarks, "b": landmarks}) == []


def test_a_long_recording_has_a_small_fingerprint_that_still_finds_a_minute():
    raw = np.random.default_rng(0).standard_normal((2, 6000 * 100))
    whole, minute = (fingerprint(recording(x, 100, ("O1", "O2"))) for x in (raw, raw[:, 555_555:561_555]))
    assert whole.nbytes < 50_000
    assert find_overlaps({"a": whole, "b": minute})[0].offset_s == pytest.approx(5555.55, abs=0.01)


def test_shared_codes_must_agree_on_the_offset():
    shuffled = np.column_stack([ORIGINAL[:, 0], np.random.default_rng(0).permutation(ORIGINAL[:, 1])])
    assert find_overlaps({"a": ORIGINAL[:40], "b": shuffled[:40]}) == []


def test_very_many_copies_are_all_linked_without_listing_every_pair():
    overlaps = find_overlaps({f"{number:03}": ORIGINAL[:8] for number in range(200)})
    assert {overlap.second for overlap in overlaps} == {f"{number:03}" for number in range(1, 200)}
    assert len(overlaps) <= 32 * 200
