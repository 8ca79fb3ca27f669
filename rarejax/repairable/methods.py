from rarejax.core.registry import Family
from rarejax.repairable.model import Repairable

FAMILY = Family("repairable", Repairable, (), (), None)
