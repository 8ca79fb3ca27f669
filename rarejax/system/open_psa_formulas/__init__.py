"""Probabilities given by the expressions of an Open-PSA file."""
