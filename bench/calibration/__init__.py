"""Bias and coverage of every sampling estimator, over many keys."""
