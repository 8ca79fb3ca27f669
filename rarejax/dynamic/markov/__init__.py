"""The exact analysis of a dynamic fault tree, by modules.

| Module | Its job |
| --- | --- |
| `modules` | The dynamic parts that share nothing, and the static logic above them |
| `enumeration`, `relevance` | The states of a part, without the events that no longer matter |
| `chain` | Its transitions and their rates, for the solvers of `repairable.markov` |
| `solution`, `mean_time` | The measures, from the chains and the decision diagram |
| `selection`, `renewal` | Which chains, and which solver for each |
"""
