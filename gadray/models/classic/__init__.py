"""Models on scikit-learn and pyRiemann."""
