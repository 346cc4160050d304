"""Control functions for endogenous regressors with heterogeneous effects (Rau 2013)."""
