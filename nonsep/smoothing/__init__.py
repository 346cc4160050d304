"""Spline bases, penalized least squares and kernel regression, on arrays only."""
