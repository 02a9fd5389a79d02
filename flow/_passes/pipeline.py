"""A pipeline is a list of passes, each of which rewrites a net of operations in place."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from flow._ir.lowered import Lowered
from flow._ir.verifier import Verifier
from flow._passes.costs import Costs


class Settings(NamedTuple):
    """What a pass may know besides the net."""

    real: type  # float32 or float64; or int, if there is no floating point
    costs: Costs
    recursive: bool  # whether the net has feedback; without, the passes for loops need not look for any
    cross_delays: bool = True  # whether arithmetic may be moved across a delay
    exact_chunking: bool = True


Pass = Callable[[Lowered, Settings], None]


class When(NamedTuple):
    """Some `passes` that run only if the `condition` holds."""

    condition: Callable[[Settings], bool]
    passes: Sequence[Pass | When]


Pipeline = Sequence[Pass | When]


def chosen(pipeline: Pipeline, settings: Settings) -> Iterator[Pass]:
    """The passes that run with these settings, in order."""
    for entry in pipeline:
        if not isinstance(entry, When):
            yield entry
        elif entry.condition(settings):
            yield from chosen(entry.passes, settings)


def run_passes(net: Lowered, pipeline: Pipeline, settings: Settings) -> None:
    """Run a pipeline. With $BANDFLOW_VERIFY set to 1, as in the tests, check the net after each pass."""
    verifier = Verifier(net) if os.environ.get("BANDFLOW_VERIFY") == "1" else None
    if verifier:
        verifier.verify("before the first pass")
    for one_pass in chosen(pipeline, settings):
        one_pass(net, settings)
        if verifier:
            verifier.verify(f"after {getattr(one_pass, '__name__', one_pass)}")
