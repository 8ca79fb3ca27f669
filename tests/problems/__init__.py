"""Models with exact answers, for the tests and the benchmarks.

They use only the public interface, so that a benchmark can give them to an earlier release.
"""
