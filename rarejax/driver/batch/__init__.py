"""Stacks of models: planned, sampled and pooled as arrays, with a status for each member."""
