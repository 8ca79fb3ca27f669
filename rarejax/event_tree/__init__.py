"""Event trees: the branches to build one from, and the estimators of its sequences."""

from rarejax.event_tree._exact import exact
from rarejax.event_tree._splitting import splitting
from rarejax.event_tree.branches import fork, given, split

__all__ = ["exact", "fork", "given", "split", "splitting"]
