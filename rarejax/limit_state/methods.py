"""The limit-state estimators, as the driver sees them."""

from functools import partial
from typing import Any

from rarejax.core.registry import Family, Method
from rarejax.limit_state import plans
from rarejax.limit_state.auto import choose
from rarejax.limit_state.cross_entropy import cross_entropy, nais
from rarejax.limit_state.crude import crude, qmc, stratified
from rarejax.limit_state.form import form, sorm
from rarejax.limit_state.host import OPTIONS, for_any_model
from rarejax.limit_state.importance import importance_sampling
from rarejax.limit_state.kriging import kriging
from rarejax.limit_state.lines import directional, line_sampling
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.subset import subset
from rarejax.limit_state.tail_fit import tail_fit

_LEVELS = ("level_size",)
_TABLE: tuple[tuple[Any, Any, tuple[str, ...]], ...] = (
    (crude, partial(plans.plain, "crude"), ()),
    (qmc, partial(plans.plain, "qmc"), ()),
    (stratified, partial(plans.plain, "stratified"), ()),
    (importance_sampling, plans.importance_sampling, ()),
    (cross_entropy, partial(plans.adaptive, "cross_entropy"), _LEVELS),
    (nais, partial(plans.adaptive, "nais"), _LEVELS),
    (subset, plans.subset_plan, _LEVELS),
    (form, partial(plans.deterministic, form), ()),
    (sorm, partial(plans.deterministic, sorm), ()),
    (line_sampling, plans.line_sampling, ()),
    (directional, plans.directional, ()),
    (kriging, plans.kriging_plan, ()),
    (tail_fit, plans.tail_fit_plan, ()),
)
_ESTIMATORS = {estimator.__name__: estimator for estimator, _, _ in _TABLE}

FAMILY = Family(
    "limit_state",
    LimitState,
    ("probability",),
    tuple(
        Method(e, for_any_model(e.__name__, plan, _ESTIMATORS), OPTIONS + more)
        for e, plan, more in _TABLE
    ),
    for_any_model("subset", choose, _ESTIMATORS),
    stream=2,
)
