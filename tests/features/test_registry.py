"""What holds for every feature."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from gadray.errors import InputError
from gadray.features.protocol import pair_names
from gadray.features.registry import FEATURES, few_cycles_notes
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, BROADBAND, as_signal, feature, noise, split

# Microstates have no values until their maps are fitted: see test_microstates.py.
COMPLETE = sorted(set(FEATURES.built_in) - {"microstates"})
every_feature = pytest.mark.parametrize("name", COMPLETE)
both_ways = pytest.mark.parametrize("filter_each", [False, True])


@every_feature
@both_ways
@pytest.mark.parametrize(("seconds", "count"), [(2, 10), (60, 0)])
def test_values_are_finite_and_match_their_labels(name, filter_each, seconds, count):
    x = noise(4)
    x[1], x[:, 1250:] = 0, 0
    signal = replace(as_signal(x, breaks=(1250, 2500)), channels=("F3", "F4", "O1", "O2"))
    signal.signal_uv.flags.writeable = False
    extractor = feature(name)
    bands = split(signal, {**BANDS, "broadband": BROADBAND}, filter_each)
    values = extractor.compute(bands, cut(signal, seconds, 0, None))
    table = extractor.table(values)
    labels = extractor.labels(bands.bands, BROADBAND, signal.channels)
    count = min(count, 1) if extractor.per_recording else count
    assert values.shape == (count, *map(len, labels.values()))
    assert table.shape == (count, len(labels["band"]), len(extractor.items(signal.channels)))
    assert extractor.describe()
    assert values.dtype == table.dtype == np.float32
    assert np.isfinite(values).all()
    assert np.isfinite(table).all()


@pytest.mark.parametrize("name", sorted(set(COMPLETE) - {"aperiodic", "alpha_peak", "power_share"}))
@both_ways
def test_a_value_depends_on_no_other_window_or_band(name, filter_each):
    signal = replace(as_signal(noise(16, 2500)), channels=DEFAULT_CHANNELS)
    windows = cut(signal, 1, 0.95, None)
    extractor = feature(name, per="window") if feature(name).per_recording else feature(name)
    together = extractor.compute(split(signal, filter_each=filter_each), windows)[::97]
    some = replace(windows, first=windows.first[::97], start_s=windows.start_s[::97])
    beta = {"beta": BANDS["beta"]}
    alone = extractor.compute(split(signal, beta, filter_each), some)
    same = [extractor.band_labels(BANDS, BROADBAND).index(label) for label in extractor.band_labels(beta, BROADBAND)]
    np.testing.assert_array_equal(alone, together[:, same])
    np.testing.assert_array_equal(extractor.table(alone), extractor.table(together)[:, same])


@both_ways
@pytest.mark.parametrize("name", ["pli", "relative_power", "covariance", "wpli", "cross_spectrum"])
def test_overlap_does_not_multiply_the_memory(name, filter_each):
    signal = as_signal(noise(8, 125 * 600))
    windows = cut(signal, 10, 0.95, None)
    extractor, bands = feature(name), {"beta": BANDS["beta"]}
    extractor.compute(split(as_signal(noise()), bands), cut(as_signal(noise()), 10, 0, None))
    tracemalloc.start()
    try:
        extractor.compute(split(signal, bands, filter_each), windows)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    all_epochs = len(windows.first) * 8 * windows.samples * 4
    assert peak < all_epochs / 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plii", {}, "Did you mean 'pli'"),
        ("pli", {"weighted": True}, "pli has no option 'weighted'"),
        ("fuzzy_entropy", {"membrship": "gaussian"}, "Did you mean 'membership'"),
        ("fuzzy_entropy", {"membership": "exponental"}, "Did you mean 'exponential'"),
        ("fuzzy_entropy", {"membership": ["gaussian"]}, "no membership"),
        ("spectrum", {"per": "subject"}, "per cannot be 'subject'"),
        ("spectrum", {"resolution": 0.1}, "resolution must be a number"),
        ("cross_spectrum", {"shrinkage": 0}, "shrinkage must be a number"),
        ("envelope_correlation", {"orthogonalize": "pairwise"}, "true or false"),
        ("aperiodic", {"range": [40, 2]}, "range must be two frequencies"),
        ("graph", {"of": "wlpi"}, "Did you mean 'wpli'"),
        ("graph", {"of": ["wpli"]}, "of must name"),
        *(("graph", {"of": name}, "no value for every pair") for name in ("asymmetry", "covariance", "graph")),
        *(("covariance", {"shrinkage": bad}, "shrinkage must be") for bad in (0.0, 1.0, True, "auto", np.nan)),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        feature(name, **options)


def test_a_plug_in_that_is_no_feature_is_refused(monkeypatch):
    monkeypatch.setitem(FEATURES.built_in, "odd", "math:sqrt")
    with pytest.raises(InputError, match="'odd' must be a subclass"):
        feature("odd")


def test_pairs_are_in_upper_triangle_order():
    assert pair_names(["Fp1", "Fp2", "F3"]) == ["Fp1-Fp2", "Fp1-F3", "Fp2-F3"]


def test_only_windows_under_five_cycles_get_a_note():
    (note,) = few_cycles_notes([2, 1.25, 1, 0.8], BANDS)
    assert note.startswith("Windows of 0.8, 1 s hold under 5 cycles of theta")
    assert "needs 1.25 s" in note
