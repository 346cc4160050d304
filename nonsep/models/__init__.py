"""The four models. Each has a model, an estimator, effects and results."""
