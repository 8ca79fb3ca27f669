"""Probabilities given by the expressions of an Open-PSA file.

| Module | Holds |
| --- | --- |
| `operations` | What each operation computes |
| `built_ins`, `periodic_test` | The models of a component, such as `exponential` |
| `expression` | An expression as a graph of Python objects, which the reader builds |
| `code` | Many expressions flattened into one list of operations |
| `formulas` | That code and its numbers, as a group of a `System`'s components |
| `time_dependence`, `over_time` | Their failure intensities, and the instants at which they jump |
| `deviates` | The uncertainty of those numbers, and how to draw it |

They are here and not in `rarejax.io` because a `System` holds and evaluates them.
"""
