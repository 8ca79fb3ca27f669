from rarejax.core.registry import Family
from rarejax.limit_state.model import LimitState

FAMILY = Family("limit_state", LimitState, (), (), None)
