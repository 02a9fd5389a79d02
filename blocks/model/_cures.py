"""What to write instead, for the mistakes that newcomers make in wiring."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from blocks.model._terms import Shape


def with_cures(cures: Mapping[str, str]) -> Callable[[Any, str], Any]:
    """A `__getattr__` that adds the cure to the error for each name that has one."""

    def missing(self: Any, name: str) -> Any:
        if name not in cures:
            return object.__getattribute__(self, name)  # which raises the usual error
        raise AttributeError(f"{type(self).__name__} has no '{name}'; {cures[name]}")

    return missing


def cure_for_target(target: object) -> str | None:
    """What to write in place of `>> target`, if that is a known stand-in for a block."""
    if isinstance(target, type):
        return f"{target.__name__} is a class; call it to make a block: {target.__name__}(...)"
    if isinstance(target, numbers.Number):
        return f">> leads into a block, not a number; for a gain write >> Gain({target}), or {target} * x"
    if isinstance(target, str):
        return f">> leads into a block, not a name; for an output write graph.output({target!r}, signal)"
    if isinstance(target, list | tuple) and any(
        hasattr(item, "__rrshift__") for item in target if not np.isscalar(item)
    ):
        return ">> leads into one block; for several side by side write [x >> block for block in blocks]"
    if isinstance(target, np.ndarray | list | tuple):
        return ">> leads into a block, not an array; for a filter write >> FIR(taps), for gains >> Gain(g)"
    if hasattr(type(target), "round_trip"):
        return "a bank has two halves; wire its .analysis, .synthesis or .round_trip"
    if callable(target) and not hasattr(target, "__rrshift__"):
        return ">> leads into a block, not a function; call it on the signal, as in np.tanh(x), or use Custom"
    return None


def refuse_arithmetic(block: object, other: object) -> Any:
    """Stand in for +, −, * and / on a block or a graph, which are for signals."""
    if hasattr(other, "_unbracketed"):
        raise TypeError(
            f"{block!r} and {other!r} are blocks, and arithmetic is for signals. For the two side by side "
            "write (x >> a) + (x >> b), with x = graph.input('x'); for the two in series write a >> b"
        )
    scaling = ". To scale a block's output write block >> Gain(g)" if np.isscalar(other) else ""
    raise TypeError(
        f"{block!r} is a block, not a signal. Python binds +, - and * tighter than >>, so add "
        f"brackets: write (x >> block) + y, not x >> block + y{scaling}"
    )


def cure_for_width(width: int, x: Shape) -> str:
    """What to do about a block that takes `width` lanes and is fed x."""
    if x.width is None:
        return f"frame the signal first, as with Framer({width}), or declare the input with width={width}"
    if x.complex and x.lanes == width // 2 + 1:
        return f"that is half a spectrum, which RealIFFT({width}) turns back into {width} samples"
    if x.complex and width == x.lanes // 2 + 1:
        return f"that is a whole spectrum, from FFT({x.lanes}); use RealFFT there, or IFFT here"
    longer = (
        f"lengthen the vector with Pad({width})" if x.lanes < width else f"cut the vector with [:{width}]"
    )
    return f"make the two sizes equal, or {longer}"
