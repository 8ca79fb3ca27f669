"""Approximations of the committor V: the probability that a state leads to system failure first.

"First" means before every unit has been repaired. V steers importance sampling, and its log is
RESTART's automatic importance function. It is made from the mean times alone, and an error in it
adds variance but no bias. `groups` approximates it for groups of identical units, and `structure`
for a structure.
"""
