from rarejax.core.registry import Family
from rarejax.degradation.model import Degradation

FAMILY = Family("degradation", Degradation, (), (), None)
