"""The model of a Markov process in discrete steps."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.types import AnyArray, Bool, Float, PyTree
from rarejax.core.validation import as_float, require
from rarejax.dist.base import Distribution, as_distribution
from rarejax.limit_state.arguments import Integers, as_args
from rarejax.limit_state.function_parts import StaticFunction, join_function, split_function
from rarejax.limit_state.inputs import Inputs
from rarejax.process.state import kind_of

Noise = Distribution | Inputs
"""One law, whose draw is a number, or several, whose draw is a vector or a mapping."""

_EXAMPLES = {"step": "lambda x, z: x + z", "g": "lambda x: 10 - x", "stop": "lambda x: x <= 0"}
# Derived: the engines count a path's steps in 32 bits.
_MOST_STEPS = 2**31 - 1


class Process(Model):
    """A Markov process in discrete steps, which fails when a function of its state reaches zero.

    The state begins at `start`. Each step draws the noise `z` afresh, and moves to
    `step(state, z)`. For continuous time, keep a clock in the state. There are three measures:

    - `"probability"`, the default, is that of failing within `steps` and before `stop(state)` is
      true. At least one of the two must be given. Failure wins a tie, and the start is tested too.
    - `"mttf"` is the mean number of steps to the first failure.
    - `"unavailability"` is the long-run share of steps for which the process is failed.

    The functions are written with `jax.numpy`. They are traced at every call of an estimator, so
    an edit to one, or to anything that it reads, is seen.

    Args:
        step: The function `step(state, z)`, which returns a state of the same structure and shapes.
        start: The first state, which is any pytree of numbers and arrays. Integers and Booleans
            keep their types, unless `step` returns a wider one.
        noise: A law, a list of laws or a mapping from names to laws. `z` is then a number, a
            vector or a mapping, and its components are independent.
        g: The function `g(state)`, which returns one number. The process fails where it is at most
            zero.
        steps: The number of steps within which failure counts.
        stop: The function `stop(state)`, which returns whether the path ends there without failing.
        args: Any pytree of further arguments, which every function then takes last. Its numbers
            become float leaves of the model, so they can be swept and differentiated.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import rarejax as rj
        >>> queue = rj.Process(
        ...     lambda n, z: n + jnp.where(z < 0.3, 1, -1),
        ...     start=1,
        ...     noise=rj.dist.Uniform(0, 1),
        ...     g=lambda n: 40 - n,
        ...     stop=lambda n: n <= 0,
        ... )
        >>> print(f"{rj.estimate(jax.random.key(0), queue).value:.0e}")
        3e-15
    """

    start: PyTree
    noise: Noise
    steps: Float[AnyArray, ""] | None
    args: PyTree
    _weights: PyTree = eqx.field(repr=False)
    """The float arrays of each function that is a pytree. `_functions` holds the rest of it."""
    _functions: tuple[tuple[str, StaticFunction], ...] = eqx.field(static=True)
    _kinds: tuple[type, ...] = eqx.field(static=True, repr=False)
    """The type in which each leaf of `start` was given."""
    _integers: Integers = eqx.field(static=True, repr=False)

    def __init__(
        self,
        step: Callable[..., Any],
        start: Any,
        noise: Any,
        g: Callable[..., Any],
        *,
        steps: Any = None,
        stop: Callable[..., Any] | None = None,
        args: Any = None,
    ) -> None:
        given = {"step": step, "g": g} | ({} if stop is None else {"stop": stop})
        for name, function in given.items():
            if not callable(function):
                raise ModelError(
                    f"{name} must be a function, such as {_EXAMPLES[name]}, not {function!r}."
                )
        parts = {name: split_function(function) for name, function in given.items()}
        self._functions = tuple((name, static) for name, (static, _) in parts.items())
        self._weights = {name: weights for name, (_, weights) in parts.items()}

        self.start = _as_start(start)
        self._kinds = tuple(map(kind_of, jax.tree.leaves(start)))
        self.noise = as_noise("noise", noise)
        self.steps = None if steps is None else _as_steps(steps)
        self.args = as_args(args)
        self._integers = Integers.among(args)

    @property
    def step(self) -> Any:
        """The function that gives the next state."""
        return self._function("step")

    @property
    def g(self) -> Any:
        """The function that is at most zero on failure."""
        return self._function("g")

    @property
    def stop(self) -> Any:
        """The function that ends a path, or `None`."""
        return self._function("stop")

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""
        is_one_law = isinstance(self.noise, Distribution)
        return self.noise.batch_shape if is_one_law else self.noise.stack_shape  # type: ignore[union-attr]

    def valid(self) -> Bool[AnyArray, ""]:
        """Say whether the laws are in range, the start holds no NaN and `steps` is a count."""
        xp = namespace(self)
        is_valid = self.noise.valid()
        for leaf in jax.tree.leaves(self.start):
            is_valid &= ~xp.isnan(leaf).any()
        if self.steps is not None:
            is_valid &= xp.all((self.steps >= 0) & (self.steps < _MOST_STEPS))
        return is_valid

    def traced(self) -> Any:
        """Return the model with its functions traced as they are at this moment."""
        # The import is late because that module extends this class.
        from rarejax.process.tracing import trace

        return trace(self)

    def _function(self, name: str) -> Any:
        static = dict(self._functions).get(name)
        return None if static is None else join_function(static, self._weights[name])

    def _numbers(self) -> Any:
        return self.start, self.noise, self.steps, self.args, jax.tree.leaves(self._weights)


def as_noise(name: str, given: Any) -> Noise:
    """Check the laws that the user gave as `name`."""
    if isinstance(given, Inputs):
        return given
    if not isinstance(given, Mapping | list | tuple):
        given = as_distribution(name, given)
        if not given.batch_shape:
            return given
    try:
        return Inputs(given)
    except ModelError as error:
        raise ModelError(f"{name} must be given like a limit state's inputs. {error}") from None


def _as_start(start: Any) -> PyTree:
    floats = jax.tree.map(lambda leaf: as_float("start", leaf), start)
    leaves = jax.tree.leaves(floats)
    if not sum(leaf.size for leaf in leaves):
        raise ModelError(f"start must hold at least one number, and is {start!r}.")
    for leaf in leaves:
        require("start", leaf, lambda x: ~np.isnan(x), "a number")
    return floats


def _as_steps(steps: Any) -> Float[AnyArray, ""]:
    count = as_float("steps", steps)
    if count.ndim:
        raise ModelError("steps must be one number. For several, use rarejax.sweep.")
    rule = f"a whole number from 0 to {_MOST_STEPS - 1:,}"
    require("steps", count, lambda x: (x >= 0) & (x < _MOST_STEPS) & (np.floor(x) == x), rule)
    return count
