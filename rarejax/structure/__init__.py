"""The logic of systems: gates, cut sets, networks, decision diagrams, and their kernels.

This package is internal. `Structure` and the functions that build one are exported from `rarejax`
itself.
"""
