import numpy as np
import pytest
from scipy.signal import butter, resample_poly, sosfiltfilt

from gadray.preprocess.filters import band_pass, resample
from tests.preprocess.signals import brain, filtered


def test_band_pass_is_scipys():
    x = brain(4)
    np.testing.assert_allclose(band_pass(x, (8, 10), 250), filtered(x, (8, 10), 250), atol=1e-9)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 3, 1), (2,), (16, 27), (17, 28), (1, 29), (35, 1001)])
@pytest.mark.parametrize(("edges", "rate_hz"), [((8, 10), 125), ((0.1, 1), 2000), ((30, 62), 125)])
def test_the_compiled_filter_is_scipys_for_any_shape(edges, rate_hz, shape, kind):
    x = np.random.default_rng(0).normal(100, 20, shape).astype(kind)
    sections = butter(4, edges, "bandpass", output="sos", fs=rate_hz)
    expected = sosfiltfilt(sections, x.astype(float), padlen=min(27, shape[-1] - 1)).astype(kind)
    np.testing.assert_allclose(band_pass(x, edges, rate_hz), expected, atol=1e-9, strict=True)


@pytest.mark.parametrize("samples", [0, 1, 2, 27, 28])
def test_band_pass_takes_what_is_too_short_for_scipy(samples):
    result = band_pass(np.full((2, samples), 7.0), (4, 30), 125)
    np.testing.assert_allclose(result, np.zeros((2, samples)), atol=1e-9)


@pytest.mark.parametrize("samples", [2, 7, 480, 1001, 5003])
@pytest.mark.parametrize("rate_hz", [100, 125, 128, 160, 250, 256, 1000, 2048, 5000])
def test_resample_is_resample_poly_without_the_offset(rate_hz, samples):
    x = np.random.default_rng(0).standard_normal((2, samples))
    expected = resample_poly(x - x.mean(axis=1, keepdims=True), 125, rate_hz, axis=1, padtype="edge")
    np.testing.assert_allclose(resample(x, rate_hz, 125), expected, atol=1e-12)


@pytest.mark.parametrize("rate_hz", [173.61, 250.0003, 199.99731, 1000 / 3, 600.614990234375, 125.001, 99.97])
def test_an_odd_rate_does_not_drift_in_ten_minutes(rate_hz):
    x = np.sin(2 * np.pi * 29 * np.arange(round(600 * rate_hz)) / rate_hz)
    result = resample(x[None], rate_hz, 125)[0]
    assert len(result) == pytest.approx(75_000, abs=1)
    expected = np.sin(2 * np.pi * 29 * np.arange(len(result)) / 125)
    np.testing.assert_allclose(result[20:-20], expected[20:-20], atol=5e-3)


@pytest.mark.parametrize("rate_hz", [500, 499.98761])
def test_nothing_aliases_into_the_band(rate_hz):
    x = np.sin(2 * np.pi * 115 * np.arange(30_000) / rate_hz)
    assert np.abs(resample(x[None], rate_hz, 125)[0, 20:-20]).max() < 2e-3
