"""Functions of symmetric and Hermitian matrices: logarithms, roots, and the Nystrom map of a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SINGLE_PRECISION_FROM = 48
"""Channels. Smaller matrices cost little, and all of them go through one call."""
_WORST_CONDITION = 1e4
"""Up to this ratio of eigenvalues, single precision gives the logarithm of the smallest to about 0.001."""


def of_eigenvalues(matrices: NDArray[Any], function: Callable[[NDArray[Any]], NDArray[Any]]) -> NDArray[Any]:
    """Return the matrices (..., n, n) with `function` applied to their ascending eigenvalues, such as `np.log`."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return (vectors * function(eigenvalues)[..., None, :]) @ vectors.conj().mT


def whitened_logarithms(matrices: NDArray[Any], whitening: NDArray[Any], shift: NDArray[Any]) -> NDArray[Any]:
    """Return log(whitening @ matrix @ whitening) - shift I for matrices (row, band, n, n), with a shift for each row.

    Large matrices are decomposed in single precision, in which they are stored, unless that is too coarse for them.
    """
    if matrices.shape[-1] < _SINGLE_PRECISION_FROM:
        return _exact_logarithm(whitening @ matrices @ whitening, shift[:, None, None])
    from scipy.linalg import get_blas_funcs, get_lapack_funcs  # Slow to import, and planning never needs it.

    size, is_complex = matrices.shape[-1], np.iscomplexobj(matrices)
    result = np.empty(matrices.shape, np.complex64 if is_complex else np.float32)
    decompose = get_lapack_funcs("heevd" if is_complex else "syevd", dtype=result.dtype)
    multiply, diagonal = get_blas_funcs("gemm", dtype=result.dtype), np.arange(size)
    for band, exact in enumerate(whitening):
        rounded = exact.astype(result.dtype)
        for row, matrix in enumerate(matrices[:, band]):
            # LAPACK reads the transpose, whose logarithm is the transpose of the one that is wanted.
            whitened = (rounded @ matrix.astype(result.dtype, copy=False) @ rounded).T
            values, vectors, failed = decompose(whitened, lwork=2 * size * size + 64 * size, overwrite_a=True)
            if failed or not values[0] * _WORST_CONDITION > values[-1]:
                result[row, band] = _exact_logarithm(exact @ matrix @ exact, 0.0)
            else:
                result[row, band] = multiply(1, vectors * np.log(values), vectors, trans_b=2).T
    result[..., diagonal, diagonal] -= shift[:, None, None]
    return result


def _exact_logarithm(matrices: NDArray[Any], shift: Any) -> NDArray[Any]:
    return of_eigenvalues(matrices, lambda values: np.log(np.maximum(values, 1e-12 * values[..., -1:])) - shift)


def inverse_root(matrices: NDArray[Any]) -> NDArray[Any]:
    return of_eigenvalues(matrices, lambda eigenvalues: eigenvalues**-0.5)


def nystrom_map(among_landmarks: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the matrix that turns a row's kernel values at the landmarks into features, the weakest first.

    Their inner products give the kernel: exactly if every row is a landmark, and otherwise approximately.
    """
    eigenvalues, vectors = np.linalg.eigh(among_landmarks)
    kept = eigenvalues > 1e-10 * max(eigenvalues[-1], 1)
    return vectors[:, kept] / np.sqrt(eigenvalues[kept])
