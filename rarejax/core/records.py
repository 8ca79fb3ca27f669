"""The names by which stored files know the classes of `core`.

Every package with stored classes has a table like this one. A released name never changes, so a
class may be renamed or moved freely as long as its row here follows it. Its fields keep their
names, and a field that is added later needs a default.
"""

from rarejax.core.composed import Affine, Product
from rarejax.core.estimate import Estimate
from rarejax.core.genealogy import PopulationMean
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.pooling import PooledRuns
from rarejax.core.summary import Mean, Ratio

RECORDS: dict[str, type] = {
    "core.Affine": Affine,
    "core.Estimate": Estimate,
    "core.Mean": Mean,
    "core.Moments": Moments,
    "core.Pool": PooledRuns,
    "core.Populations": PopulationMean,
    "core.Product": Product,
    "core.Ratio": Ratio,
    "core.Spread": ErrorModel,
}
