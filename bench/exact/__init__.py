"""Exact answers beside RePyability, and the reach of the exact methods."""
