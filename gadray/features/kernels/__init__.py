"""The inner loops of the features: Numba kernels and the Hilbert transform. They are imported on first use."""
