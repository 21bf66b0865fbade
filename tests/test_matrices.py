import numpy as np
import pytest
from scipy.linalg import logm

from gadray.matrices import inverse_root, whitened_logarithms


@pytest.mark.parametrize("kind", [np.float32, np.complex64])
@pytest.mark.parametrize(("channels", "shrinkage"), [(19, 0.03), (64, 0.03), (64, 1e-5)])
def test_the_whitened_logarithm_is_scipys_also_where_single_precision_would_not_do(kind, channels, shrinkage):
    """Each matrix has a rank of 20 before its shrinkage."""
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(5, 2, channels, 20, 2)) @ ([1, 1j] if kind == np.complex64 else [1, 0])
    matrices = (sources @ sources.conj().mT / 20 + shrinkage * np.eye(channels)).astype(kind)
    whitening, shift = inverse_root(matrices.mean(axis=0).astype(sources.dtype)), rng.normal(size=5)
    found = whitened_logarithms(matrices, whitening, shift)
    for row, band in [(0, 0), (4, 1)]:
        expected = logm(whitening[band] @ matrices[row, band] @ whitening[band]) - shift[row] * np.eye(channels)
        np.testing.assert_allclose(found[row, band], expected, atol=2e-4 if shrinkage > 0.01 else 1e-2)
