"""Learning, in NumPy, how likely a process is to fail from each state.

| Module | Step |
| --- | --- |
| `host` | Evaluates the user's functions on many states, and counts the calls |
| `strata` | Cuts the range of the noise into strata, which reach far into its tails |
| `ensemble` | Finds states all the way from the start to failure, by a weighted ensemble |
| `coordinates` | Chooses the few coordinates that tell those states apart, and a grid over them |
| `nodes` | Sorts the states to the nodes of that grid, and fills the holes among them |
| `chain` | Samples the steps from each node of the grid, which makes a small Markov chain |
| `solution` | Solves that chain for the chance of failure |
| `twisting` | Turns the chance into a proposal for importance sampling |
| `long_run` | Chooses between regenerative cycles and windows, and finds the warm-up |
| `survey` | Does these in turn, as they are needed |

Nothing that is learned enters an estimate but through its variance. The exception is the warm-up of
a window.
"""
