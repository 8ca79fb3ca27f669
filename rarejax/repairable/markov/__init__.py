"""The Markov chain of a system with exponential laws, and its solvers.

Every solver keeps its relative accuracy however small the answer, and runs on NumPy or JAX arrays.

| Module | Its job |
| --- | --- |
| `layout` | What the chain depends on: symmetric units lumped, and independent parts apart |
| `enumeration`, `chain` | The states and transitions, and their rates |
| `reduction`, `listed_reduction` | Long-run averages of a small chain, by elimination |
| `iteration`, `krylov` | Those of a large one, by iteration |
| `squaring`, `uniformisation` | The course over time of a small chain, and of a large one |
| `measures`, `truncation` | The measures from those, and bounds for a truncated chain |
| `selection` | The choice among all these |
"""
