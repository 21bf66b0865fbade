import numpy as np
import pytest
from scipy.signal import hilbert

from gadray.features.kernels.hilbert import hilbert_transform
from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, as_signal, noise, plain_analytic, split


@pytest.mark.parametrize("filter_each", [False, True])
@pytest.mark.parametrize("band", BANDS)
def test_epochs_agree_with_scipy(band, filter_each):
    signal = as_signal(noise(), breaks=(701, 1500))
    windows = cut(signal, 2, 0.5, None)
    epochs = split(signal, filter_each=filter_each).epochs(windows, band)
    assert epochs.dtype == np.float32
    np.testing.assert_allclose(epochs, plain_analytic(signal, windows, BANDS[band], filter_each).real, atol=1e-5)


@pytest.mark.parametrize("filter_each", [False, True])
def test_broadband_is_not_filtered_again(filter_each):
    signal = as_signal(noise())
    epochs = split(signal, filter_each=filter_each).epochs(cut(signal, 2, 0, None), "broadband")
    np.testing.assert_array_equal(np.hstack(list(epochs)), signal.signal_uv)


@pytest.mark.parametrize("samples", [1, 2, 3, 250, 375, 101, 2 * 599, 125 * 599, 70_000])
def test_the_hilbert_transform_agrees_with_scipy_at_quick_and_awkward_lengths(samples):
    x = np.random.default_rng(0).normal(3, 1, (5, samples)).astype(np.float32)
    np.testing.assert_allclose(hilbert_transform(x), hilbert(x.astype(float)).imag, atol=1e-5)


def test_a_band_is_filtered_once():
    bands = split(as_signal(noise()))
    assert bands.continuous("beta") is bands.continuous("beta")
    assert bands.quadrature("beta") is bands.quadrature("beta")
