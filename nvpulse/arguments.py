"""Blaming the right argument when a public function is given a value of the wrong type."""

import functools
import inspect
from collections.abc import Callable
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from nvpulse.errors import InputError, NvpulseError, quote

_WIDER: dict[object, Any] = {int: Integral, float: Real, Path: PathLike, None: type(None)}


def blaming_arguments(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, raising `InputError` where it fails on an argument that its annotation forbids.

    Types are looked at only after a failure, so whatever works is let through, and a fault of our
    own keeps its traceback.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            if isinstance(error, NvpulseError):
                raise
            signature = inspect.signature(function)
            for name, value in signature.bind(*arguments, **keywords).arguments.items():
                parameter = signature.parameters[name]
                is_one_value = parameter.kind not in (
                    parameter.VAR_KEYWORD,
                    parameter.VAR_POSITIONAL,
                )
                if is_one_value and not _fits(value, parameter.annotation):
                    raise InputError(
                        f"{name} cannot be {quote(value)}, of type {type(value).__name__}. "
                        f"help(nvpulse.{function.__name__}) says what it takes."
                    ) from error
            raise

    call.__module__ = "nvpulse"  # where pickle finds it again, as multiprocessing needs
    return call


def _fits(value: object, annotation: Any) -> bool:
    """True too where the annotation is not understood."""
    origin, options = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return any(_fits(value, option) for option in options)
    if origin is Literal:
        return any(type(value) is type(option) and value == option for option in options)
    kind = _WIDER.get(origin or annotation, origin or annotation)
    if kind in (Any, inspect.Parameter.empty) or not isinstance(kind, type):
        return True
    if isinstance(value, list | tuple) and len(options) == 1 and isinstance(value, kind):
        return all(_fits(item, options[0]) for item in value)
    try:
        return isinstance(value, kind)
    except TypeError:  # a protocol that cannot be checked
        return True
