"""What every model family shares: results, moments, blocks, random numbers and gradient rules.

This package is internal. The names that users may rely on are exported from `rarejax` itself.
"""
