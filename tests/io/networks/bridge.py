"""The bridge network, in which each edge fails with the probability 0.1."""

EDGES = [("s", "a"), ("s", "b"), ("a", "b"), ("a", "t"), ("b", "t")]
EDGE_LIST = "From,To,Probability\n" + "".join(f"{u},{v},0.1\n" for u, v in EDGES)
BRIDGE = 2 * 0.1**2 + 2 * 0.1**3 - 5 * 0.1**4 + 2 * 0.1**5
"""The probability that s is cut off from t."""
