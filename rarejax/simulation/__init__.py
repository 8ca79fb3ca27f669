"""Rare-event simulation of any Markov process that implements `process.Process`.

| Module | Job |
| --- | --- |
| `process` | The protocol that a model implements |
| `replication` | What one independent replication is, and what it measures |
| `restart`, `fixed_effort` | The engines: crude simulation, RESTART and fixed-effort splitting |
| `cohort` | The engine for replications that start together, each with a draw of its own |
| `adaptive_levels` | The engine of splitting at levels that are found on the way |
| `thresholds` | The thresholds, and the numbers of retrials that suit their probabilities |
| `sums`, `ratio_estimator` | From an engine's steps to an estimate and its gradient |
| `unseen_failures` | The allowance for causes of failure that a run has hardly seen |
| `restart_details` | The efficiency of a run of RESTART |
| `scores`, `retrial_stack`, `lanes` | The layouts of scores, of RESTART's stack and of arrays |

The package is internal, and knows no model. docs/simulation.md works through a small process.
"""
