"""The model `multiview`: kernel ridge regression on several features of each recording."""
