"""A two-out-of-three system and its probability of failure."""

import rarejax as rj

VOTE = rj.at_least(2, "a", "b", "c")


def vote(p):
    return 3 * p**2 - 2 * p**3
