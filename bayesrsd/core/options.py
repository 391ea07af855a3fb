"""Options are declared once, as the fields of a dataclass; signatures and configs follow them."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from annotated_types import Ge, Gt

from bayesrsd.core.errors import InputError, choose

F = TypeVar("F", bound=Callable[..., Any])

Positive = Annotated[float, Gt(0)]
NotNegative = Annotated[float, Ge(0)]
Count = Annotated[int, Gt(0)]


def takes(options: type) -> Callable[[F], F]:
    """Show a function's ``**keywords`` as the fields of the dataclass that it passes them to."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        more = inspect.signature(options).parameters.values()
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *more])
        return function

    return decorate


def validate(options: Any) -> None:
    """Hold a frozen dataclass to the choices and signs that its annotations state."""
    for field in fields(options):
        name, value, kind = field.name, getattr(options, field.name), field.type
        if field.default is None:
            if value is None:
                continue
            kind = get_args(kind)[0] if get_args(kind)[1:] == (type(None),) else kind
        if get_origin(kind) is Literal:
            choose(name, value, get_args(kind))
        elif kind in (Positive, NotNegative, Count):
            finite = isinstance(value, Real) and 0 <= float(value) < float("inf")
            if not finite or (value == 0 and kind != NotNegative):
                sign = "not negative" if kind == NotNegative else "positive"
                raise InputError(f"{name} must be a finite number, and {sign}; got {value!r}.")
            object.__setattr__(options, name, get_args(kind)[0](value))
