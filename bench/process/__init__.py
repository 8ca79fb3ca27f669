"""Processes: the time to 5% beside splitting in NumPy, and the memory of long paths."""
