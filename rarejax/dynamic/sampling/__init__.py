"""Sampling the paths of a dynamic fault tree, many at once.

| Module | Its job |
| --- | --- |
| `state`, `paths` | A path, and one step of it: the race of the clocks, and the move that wins it |
| `clocks`, `rounds` | The hazards of lives and repairs, and the times of inspections |
| `score` | The likelihood of a step, for derivatives |
| `horizons` | The time to which each path runs, and its reward |
| `relaxation`, `plans` | Which events to force in each path, and the weight that undoes that |
| `steering`, `forcing` | When a forced event fails, and how its repair is held back |
| `finiteness` | Whether the top is sure to fail in the end |
| `cohorts`, `run` | All of these together: the paths of one cohort, and the estimate from many |
"""
