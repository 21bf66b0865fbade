"""The search stage: a nested hyperparameter search for each model, window length and outer fold."""
