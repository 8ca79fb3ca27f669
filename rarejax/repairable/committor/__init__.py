"""Approximations of the committor V: the probability that a state leads to system failure first.

"First" means before every unit has been repaired. For a long-run measure, V is the time down or the
number of failures that is still to come by then. V steers importance sampling, and its log is
RESTART's automatic importance function. It is made from the mean times alone, and an error in it
adds variance but no bias.

| Module | It approximates V for |
| --- | --- |
| `table` | A small system, or a stiff one in which few cut sets or classes of components matter |
| `transient` | Any other stiff structure |
| `at_instant` | Either of those, for the probability of being down at one time |
| `groups`, `structure` | Any other system, and every system under RESTART |

A system is stiff if its repair times differ widely. `select` makes the choice.
"""
