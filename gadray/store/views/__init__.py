"""A run's signals and features as the objects of xarray, MNE and scikit-learn."""
