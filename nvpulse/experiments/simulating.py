"""The simulator's two entrances, with the timing keywords that it knows nothing of."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from nvpulse.errors import refuse_unknown
from nvpulse.simulators import spins
from nvpulse.theory.timing import TIMING_KEYWORDS, timed

Outcome = TypeVar("Outcome")


def _with_timing(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """`function(sequence, sample, ...)`, which then takes the keywords of `timed` as well."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def timing_first(*arguments: Any, **keywords: Any) -> Outcome:
        refuse_unknown(keywords, [*signature.parameters, *TIMING_KEYWORDS])
        timing = {key: keywords.pop(key) for key in TIMING_KEYWORDS if key in keywords}
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        given = call.arguments
        sample = given["sample"] = spins.load_sample(given["sample"])
        given["sequence"] = timed(given["sequence"], interaction=sample.interaction, **timing)
        return function(*call.args, **call.kwargs)

    extra = inspect.Parameter("timing", inspect.Parameter.VAR_KEYWORD)
    whole = signature.replace(parameters=[*signature.parameters.values(), extra])
    timing_first.__signature__ = whole  # type: ignore[attr-defined]
    timing_first.__doc__ = (inspect.getdoc(function) or "").replace(
        "\n\nExamples:", "\n    **timing: The keywords of `timed`, like `tau`.\n\nExamples:"
    )
    return timing_first


simulate = _with_timing(spins.simulate)
t80 = _with_timing(spins.t80)
