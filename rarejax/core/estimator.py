"""The wrapper that turns an estimator's mathematics into a checked, compiled, pure function."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec

from rarejax.core import loops
from rarejax.core.arrays import plain_options
from rarejax.core.compiled import jitted
from rarejax.core.errors import ModelError, unknown
from rarejax.core.estimate import Estimate, revise
from rarejax.core.gradients import first_order_only
from rarejax.core.keys import as_key
from rarejax.core.model import Model, with_array_leaves
from rarejax.core.status import Status, when
from rarejax.core.user.function import take_option
from rarejax.core.validation import as_count

P = ParamSpec("P")


@functools.cache
def option_names(function: Callable[..., Any]) -> tuple[str, ...]:
    """The keyword-only parameters of `function`."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def check_options(owner: str, options: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in options:
        if name not in known:
            raise unknown(f"option of {owner}:", name, known)


def accepted(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `options` that `function` takes."""
    names = option_names(function)
    return {name: value for name, value in options.items() if name in names}


def with_prepared(function: Any, model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, with the `prepared` of an estimator that takes one and was given none."""
    if not hasattr(function, "prepare") or options.get("prepared") is not None:
        return dict(options)
    return {**options, "prepared": function.prepare(model, **accepted(function.prepare, options))}


def with_functions(function: Any, model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, with the user's functions that an estimator takes traced as they are now."""
    traced = {
        name: take_option(name, options[name], argument(model))
        for name, argument in function.functions.items()
        if callable(options.get(name))
    }
    return {**options, **traced}


def estimator(
    model_type: type[Model],
    prepare: Callable[..., Any] | None = None,
    *,
    whole_n: bool = True,
    consumed: tuple[str, ...] = (),
    functions: Mapping[str, Callable[[Any], Any]] | None = None,
    twice_differentiable: bool = False,
) -> Callable[[Callable[P, Estimate]], Callable[P, Estimate]]:
    """Decorate `f(key, model, n, *, options)`, or the deterministic `f(model, *, options)`.

    The result checks its arguments, traces the user's functions, compiles `f`, and sets the status
    of a model whose parameters are invalid. Arrays are traced, and all else is static.

    Args:
        model_type: The class of model that the estimator takes.
        prepare: If the caller gives no `prepared` option, `prepare(model, **the options it takes)`
            supplies it. That is before compiling, and so from concrete numbers if there are any. It
            becomes the estimator's `prepare` attribute.
        whole_n: Whether `n` must be a whole number.
        consumed: The options that are for `prepare` alone, and are kept from the compiled function.
        functions: The options that may be a user's function. For each, a function of the model
            gives the shape of its argument, or a `Tracer` for it.
        twice_differentiable: Whether `f` sees to its own second derivatives. If not, they are NaN.
    """

    def decorate(function: Callable[P, Estimate]) -> Callable[P, Estimate]:
        name = function.__name__
        signature = inspect.signature(function)
        known = option_names(function)

        def checked(arguments: dict[str, Any]) -> Estimate:
            with loops.varying_like(arguments):
                arguments = loops.varying_arrays(arguments)
                if not twice_differentiable:
                    arguments = first_order_only(arguments)
                result = function(**arguments)  # type: ignore[call-arg]
                return revise(
                    result, status=when(~arguments["model"].valid(), Status.INVALID_PARAMETER)
                )

        checked.__name__ = checked.__qualname__ = name
        compiled = jitted(checked)

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> Estimate:
            # An estimator with no choice of measure still accepts the one that it gives.
            measure = "probability" if "measure" in known else kwargs.pop("measure", "probability")
            if measure != "probability":
                raise ModelError(
                    f"This {name} gives only the measure 'probability', not {measure!r}."
                    " Use rarejax.estimate."
                )
            check_options(name, (k for k in kwargs if k not in signature.parameters), known)
            arguments = plain_options(signature.bind(*args, **kwargs).arguments)
            if "key" in arguments:
                arguments["key"] = as_key(arguments["key"])
            model = with_array_leaves(check_model(name, arguments["model"], model_type))
            if "n" in arguments and whole_n:
                arguments["n"] = as_count("n", arguments["n"])
            arguments = with_functions(wrapper, model, arguments) | {"model": model.traced()}
            arguments = with_prepared(wrapper, model, arguments)
            return compiled({k: v for k, v in arguments.items() if k not in consumed})

        wrapper.functions = functions or {}  # type: ignore[attr-defined]
        if prepare is not None:
            wrapper.prepare = prepare  # type: ignore[attr-defined]
        return wrapper

    return decorate


def check_model(name: str, model: Any, model_type: type[Model]) -> Any:
    if not isinstance(model, model_type):
        raise ModelError(f"{name} needs a {model_type.__name__}, not {type(model).__name__}.")
    if model.stack_shape:
        raise ModelError(
            f"{name} takes one model, not a stack of shape {model.stack_shape}."
            " Use jax.vmap or rarejax.estimate."
        )
    return model
