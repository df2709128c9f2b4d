"""Showing every option with its default, and still knowing which ones the user gave.

It matters: a solver's call overrides its constructor only with those, and an option of another
model is refused only if it was given.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import ParamSpec, TypeVar

from ..options import Options

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_OPTIONS = [field.name for field in fields(Options)]
_OMITTED = object()


def takes_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have `function` get a mark for each option that a call omits, and document them all."""
    parameters = inspect.signature(function).parameters
    positional = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    @wraps(function)
    def call(*values: Arguments.args, **named: Arguments.kwargs) -> Result:
        if len(values) > len(positional):
            raise TypeError(
                "Only Sionna's own options can be given by position, and only to a call"
            )
        own = [name for name in _OPTIONS if name in parameters]
        for name in named.keys() - parameters.keys():
            raise TypeError(f"Unknown option {name!r}. The options are {', '.join(own)}.")
        omitted = set(own) - set(positional[: len(values)])
        return function(*values, **dict.fromkeys(omitted, _OMITTED) | named)  # type: ignore[arg-type]

    described = inspect.cleandoc(Options.__doc__ or "").partition("Attributes:")[2]
    entries = re.findall(r"(\n    (\w+): .*(?:\n {8}.*)*)", described)
    options = "".join(entry for entry, name in entries if name in parameters)
    call.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nKeyword Args:{options}"
    return call


def pick_given(arguments: dict[str, object]) -> dict[str, object]:
    """The options that the user gave, from the `locals()` of a function that `takes_options`."""
    return {name: x for name, x in arguments.items() if name in _OPTIONS and x is not _OMITTED}


class HasLoopMode:
    """The attribute that Sionna's solvers have, for ours that stand in for them."""

    _loop_mode = "symbolic"

    @property
    def loop_mode(self) -> str:
        """Either of Sionna's "evaluated" and "symbolic". It changes no result, and no gradient."""
        return self._loop_mode

    @loop_mode.setter
    def loop_mode(self, mode: str) -> None:
        if mode not in ("evaluated", "symbolic"):
            raise ValueError("Invalid loop mode. Must be either 'evaluated' or 'symbolic'")
        self._loop_mode = mode
