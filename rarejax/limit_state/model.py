"""The limit-state model, and series and parallel systems of such models."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, Array, Float, PyTree
from rarejax.core.user.fresh import without_jit
from rarejax.core.validation import as_float
from rarejax.limit_state.arguments import Integers, as_args
from rarejax.limit_state.black_box import BlackBox
from rarejax.limit_state.copula import as_correlation, cholesky_factor, to_physical, to_standard
from rarejax.limit_state.function_parts import StaticFunction, join_function, split_function
from rarejax.limit_state.inputs import Inputs
from rarejax.limit_state.shapes import Correlation, Flag, PerPoint, Points, Scalar


class LimitState(Model):
    """A model that fails where a function of uncertain inputs is at most zero.

    The quantity to estimate is `P(g(X) <= 0)`. The inputs X have the given marginal laws, and are
    independent or are joined by a Gaussian copula. The parameters of the laws, the correlation and
    the numbers in `args` are leaves of the model, so they can be differentiated and swept. Models
    on the same inputs combine as `a | b` (either fails) and `a & b` (both fail).

    Args:
        g: The limit-state function `g(x)`, or `g(x, args)` if `args` is given. It takes one point,
            which is a vector if `inputs` is a list and a mapping if `inputs` is one, and returns
            one number. It is traced at every call of an estimator, so an edit to it or to anything
            that it reads is seen. If it is an Equinox module, its float arrays are leaves of the
            model. If JAX cannot trace it, `rarejax.estimate` calls it as a black box.
        inputs: The marginal laws, as a list, a mapping from names, or one array-valued law.
        correlation: The correlation matrix of the Gaussian copula, in the order of `inputs`, or one
            number for two inputs. `from_pearson`, `from_spearman` and `from_kendall` convert other
            kinds of correlation. By default the inputs are independent.
        args: Any pytree of further arguments for `g`. Its numbers become float leaves, but an
            integer that `g` needs as an integer is given back as one.

    Attributes:
        threshold: For a model made by `exceedance`, the value above which `g` is a failure.
            Otherwise it is `None`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> inputs = {"strength": rj.dist.Normal(30.0, 3.0), "load": rj.dist.Normal(10.0, 4.0)}
        >>> bar = rj.LimitState(lambda x: x["strength"] - x["load"], inputs)
        >>> print(f"{rj.estimate(jax.random.key(0), bar).value:.0e}")
        3e-05
    """

    _function: StaticFunction = eqx.field(static=True)
    inputs: Inputs
    correlation: Correlation | None
    args: PyTree
    threshold: Scalar | None
    _g: PyTree = eqx.field(repr=False)
    """The float arrays of a `g` that is a pytree. `_function` then holds the rest of it."""
    _integers: Integers = eqx.field(static=True, repr=False)

    def __init__(
        self, g: Callable[..., Any], inputs: Any, correlation: Any = None, args: Any = None
    ) -> None:
        if not callable(g):
            raise ModelError(
                f"g must be a function of one point, such as lambda x: x[0] - x[1], not {g!r}."
            )
        self._function, self._g = split_function(g)
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        if correlation is not None:
            correlation = as_correlation(correlation, len(self.inputs))
        self.correlation = correlation
        self.args = as_args(args)
        self.threshold = None
        self._integers = Integers.among(args)

    @classmethod
    def exceedance(
        cls,
        phi: Callable[..., Any],
        inputs: Any,
        threshold: Any,
        correlation: Any = None,
        args: Any = None,
    ) -> Self:
        """Make the model that fails where an output exceeds a threshold: `phi(X) > threshold`.

        Args:
            phi: The output, as `phi(x)`, or as `phi(x, args)` if `args` is given.
            inputs: The marginal laws, as a list, a mapping from names, or one array-valued law.
            threshold: One finite number. It is a leaf of the model, and so has a derivative.
            correlation: The correlation matrix of the Gaussian copula, or `None` for independence.
            args: Any pytree of further arguments for `phi`.

        Returns:
            A model whose margin is `threshold - phi(x)`.

        Examples:
            >>> import rarejax as rj
            >>> flood = rj.LimitState.exceedance(lambda x: x[0], [rj.dist.Gumbel(3.0, 0.5)], 8.0)
            >>> print(flood.threshold)
            8.0
        """
        threshold = as_float("threshold", threshold)
        if threshold.ndim or (is_concrete(threshold) and not np.isfinite(threshold)):
            raise ModelError(f"threshold must be one finite number, not {threshold}.")
        return cls(phi, inputs, correlation, args)._with(threshold=threshold)

    @property
    def g(self) -> Any:
        """The function that the model was made from."""
        return join_function(self._function, self._g)

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""
        return self.inputs.stack_shape

    def valid(self) -> Flag:
        """Say whether the laws are in range and the correlation is positive definite."""
        laws_are_valid = self.inputs.valid()
        if self.correlation is None:
            return laws_are_valid
        xp = namespace(self.correlation)
        return laws_are_valid & xp.all(xp.isfinite(cholesky_factor(self.correlation)))

    def traced(self) -> Any:
        """Return the model with `g` traced as it is at this moment."""
        # The import is late because that module extends this class.
        from rarejax.limit_state.tracing import trace

        return trace(self)

    def from_normal(self, u: Any) -> Float[Array, "*points inputs"]:
        """Map independent standard normal points to physical units.

        Args:
            u: One point or an array of points, with the inputs on the last axis.

        Returns:
            The points in physical units, in the same shape. Both tails keep their digits.

        Examples:
            >>> import rarejax as rj
            >>> model = rj.LimitState(lambda x: x[0], [rj.dist.Normal(10.0, 2.0)])
            >>> print(model.from_normal([3.0]))
            [16.]
        """
        return self._map_points(to_physical, u)

    def to_normal(self, x: Any) -> Float[Array, "*points inputs"]:
        """Map points in physical units to standard normal space. This inverts `from_normal`.

        Args:
            x: One point or an array of points, with the inputs on the last axis.

        Returns:
            The points as independent standard normal variables, in the same shape.
        """
        return self._map_points(to_standard, x)

    def __or__(self, other: LimitState) -> LimitState:
        return union(self, other)

    def __and__(self, other: LimitState) -> LimitState:
        return intersection(self, other)

    def _map_points(
        self, map_columns: Callable[..., Points], points: Any
    ) -> Float[Array, "*points inputs"]:
        """Apply a map of columns to a user's points, which have their inputs on the last axis."""
        points = jnp.asarray(points).astype(float)
        if points.shape[-1:] != (self.dimension,):
            raise ModelError(
                f"Points must have {self.dimension} inputs on their last axis, not {points.shape}."
            )
        columns = points.reshape(-1, self.dimension).T
        return map_columns(self.inputs, self.correlation, columns).T.reshape(points.shape)

    def _with(self, kind: type | None = None, /, **fields: Any) -> Any:
        """Return an unchecked copy with other fields, as the subclass `kind` if that is given."""
        if "g" in fields:
            fields["_function"], fields["_g"] = split_function(fields.pop("g"))
        copy: Any = object.__new__(kind or type(self))
        for name, value in (vars(self) | fields).items():
            object.__setattr__(copy, name, value)
        return copy

    def _numbers(self) -> Any:
        box = self.g if isinstance(self.g, BlackBox) else None
        weights = jax.tree.leaves(self._g)
        return box, self.inputs, self.correlation, self.args, self.threshold, weights

    def _with_functions_of(self, other: Self) -> Self:
        return self._with(_function=StaticFunction(other.g))


def as_margin(value: PerPoint, threshold: Scalar | None) -> PerPoint:
    """Turn values of the user's function into margins, which are at most 0 on failure."""
    if threshold is None:
        return value
    gap = threshold - value
    # An exceedance is strict, so a value that only equals the threshold must stay safe.
    return gap + (gap == 0) * np.finfo(gap.dtype).tiny


def union(*parts: LimitState) -> LimitState:
    """Make the series system that fails when any of its parts does. It is also written `a | b`.

    Its margin is the minimum of the parts' margins. The pure estimators follow that value towards
    failure, so give the margins a similar scale for them. `rarejax.estimate` takes any units.

    Args:
        *parts: One or more models with the same inputs and correlation. They may be unions,
            intersections, exceedances or black boxes.

    Returns:
        One model, whose `args` holds the `args` and the threshold of each part in turn.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> inputs = [rj.dist.Normal(0.0, 1.0), rj.dist.Normal(0.0, 1.0)]
        >>> bending = rj.LimitState(lambda x: 4.0 - x[0], inputs)
        >>> shear = rj.LimitState(lambda x: 4.0 - x[1], inputs)
        >>> either = rj.limit_state.union(bending, shear)
        >>> print(f"{rj.estimate(jax.random.key(0), either, method='form').value:.1e}")
        6.3e-05
    """
    return _combine("minimum", parts)


def intersection(*parts: LimitState) -> LimitState:
    """Make the parallel system that fails when all of its parts do. It is also written `a & b`.

    Its margin is the maximum of the parts' margins. Its most likely failure is usually a corner,
    where `form` and `sorm` do not converge, so use a sampling method.

    Args:
        *parts: One or more models with the same inputs and correlation. They may be unions,
            intersections, exceedances or black boxes.

    Returns:
        One model, whose `args` holds the `args` and the threshold of each part in turn.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> inputs = [rj.dist.Uniform(0.0, 1.0), rj.dist.Uniform(0.0, 1.0)]
        >>> first = rj.LimitState(lambda x: x[0] - 0.01, inputs)
        >>> second = rj.LimitState(lambda x: x[1] - 0.03, inputs)
        >>> both = rj.limit_state.intersection(first, second)
        >>> print(f"{rj.estimate(jax.random.key(0), both).value:.0e}")
        3e-04
    """
    return _combine("maximum", parts)


def _combine(operation: str, parts: tuple[LimitState, ...]) -> LimitState:
    """Make the model whose margin is the `"minimum"` or the `"maximum"` of the parts' margins."""
    _check_parts(parts)
    functions = []
    args = []
    integers = {}
    for index, part in enumerate(parts):
        function, weights = split_function(
            part.g.function if isinstance(part.g, BlackBox) else part.g
        )
        functions.append(function)
        # Every number of a part moves into the `args` of the whole, where it is still a leaf.
        numbers = {"args": part.args, "threshold": part.threshold}
        if weights is not None:
            numbers["g"] = weights
        args.append(Named(numbers))
        for path, value in part._integers.by_path.items():
            integers[f"[{index}]['args']{path}"] = value

    g: Callable[..., Any] = _Combined(operation, tuple(functions))
    boxes = [part.g for part in parts if isinstance(part.g, BlackBox)]
    if boxes:
        vectorized = len(boxes) == len(parts) and all(box.vectorized for box in boxes)
        g = BlackBox(g, boxes[0].executor, vectorized=vectorized, chunk=boxes[0].chunk)
    return parts[0]._with(g=g, args=tuple(args), threshold=None, _integers=Integers(integers))


def _check_parts(parts: tuple[LimitState, ...]) -> None:
    if not parts or not all(isinstance(part, LimitState) for part in parts):
        raise ModelError(
            "A union or intersection takes one or more LimitState models, as separate arguments."
        )
    joint_laws = [(part.inputs, part.correlation) for part in parts]
    structures: list[Any] = [jax.tree.structure(law) for law in joint_laws]
    same = all(structure == structures[0] for structure in structures)
    # Traced numbers cannot be compared, so only their structure is.
    if same and is_concrete(joint_laws):
        same = all(_same_leaves(law, joint_laws[0]) for law in joint_laws)
    if not same:
        raise ModelError(
            "The parts have different inputs or correlations. Build each on the same ones."
        )


def _same_leaves(a: PyTree, b: PyTree) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


@dataclass(frozen=True)
class _Combined:
    """The `g` of a union or an intersection. Checkpoints know it by its name and fields."""

    operation: str
    functions: tuple[StaticFunction, ...]

    def __call__(self, x: Any, args: tuple[Named, ...]) -> AnyArray:
        margins = []
        for function, part in zip(self.functions, args, strict=True):
            g = without_jit(join_function(function, part.get("g")))
            value = g(x) if part["args"] is None else g(x, part["args"])
            margins.append(as_margin(np.nan if value is None else value, part["threshold"]))
        if any(namespace(margin).asarray(margin).dtype == bool for margin in margins):
            # Returning a Boolean makes the caller refuse it, as it would for a single function.
            return margins[0] <= 0
        return functools.reduce(getattr(namespace(margins), self.operation), margins)
