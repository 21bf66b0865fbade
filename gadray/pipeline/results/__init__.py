"""The results stage: from the outer folds' predictions to the run's tables and statistics."""
