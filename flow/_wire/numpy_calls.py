"""What a call of a NumPy function on signals means, in the functions that a formula has."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from blocks import Block, Join, LaneStatistic, LaneSum
from blocks.model import FUNCTIONS, whole

Apply = Callable[..., Any]
"""Applies one of `FUNCTIONS`, given by name, to signals and constants."""

_ALIASES = {
    "absolute": "abs",
    "fabs": "abs",
    "conjugate": "conj",
    "rint": "round",
    "float_power": "power",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
}
_OFFERED = (
    "exp, log, log2, log10, log1p, sqrt, sin, cos, tan, arctan, tanh, sign, floor, round, minimum, maximum, "
    "clip, where, abs, angle, arctan2, hypot, real, imag and conj, and across lanes sum, mean, max, min and "
    "median"
)
# These only hold signals as objects, or ask about them, as they would any other object.
_HANDLING = {
    *(np.ndim, np.shape, np.size, np.iscomplexobj, np.isrealobj, np.array_equal),
    *(np.atleast_1d, np.ravel, np.append, np.insert, np.stack, np.hstack, np.vstack, np.tile, np.repeat),
}
_ACROSS_LANES: dict[str, Block] = {
    "sum": LaneSum(),
    "amax": LaneStatistic("max"),
    "amin": LaneStatistic("min"),
    **{kind: LaneStatistic(kind) for kind in ("mean", "max", "min", "median")},
}
_HINTS = {
    "matmul": "For a matrix use the Matrix block. ",
    "dot": "For a matrix use the Matrix block. ",
    "convolve": "For a filter use the FIR block. ",
    "diff": "For a difference in time write x - (x >> Delay(1)). ",
}


def unsupported(what: str, hint: str = "") -> NoReturn:
    raise TypeError(
        f"{what} is not supported on signals. {hint}Signals take arithmetic, comparisons and NumPy's "
        f"{_OFFERED}; for anything else write a Custom block"
    )


def call_ufunc(
    apply: Apply, ufunc: np.ufunc, method: str, given: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    name = ufunc.__name__
    shown = f"np.{name}" if getattr(np, name, None) is ufunc else name
    if method != "__call__":
        unsupported(f"{shown}.{method}")
    if options:
        hint = "A signal is not stored in an array; write y = a + x, not a += x. " if "out" in options else ""
        unsupported(f"{shown} with {next(iter(options))}=", hint)
    if name in ("equal", "not_equal") and isinstance(given[0], np.ndarray | np.generic):
        return name == "not_equal"  # `array == signal` arrives here, and compares objects
    if name in _COMPOUND:
        return _COMPOUND[name](apply, *given)
    if (function := _ALIASES.get(name, name)) not in FUNCTIONS:
        unsupported(shown, _HINTS.get(name, ""))
    return apply(function, *given)


def call_function(apply: Apply, function: Any, given: Sequence[Any], options: Mapping[str, Any]) -> Any:
    name = function.__name__
    if function in _HANDLING:
        return function.__wrapped__(*given, **options)
    if name not in _COMPOUND.keys() | _ACROSS_LANES.keys() or function is not getattr(np, name, None):
        unsupported(f"{function.__module__.replace('numpy', 'np')}.{name}", _HINTS.get(name, ""))
    if extra := sorted(options.keys() & {"out", "where", "dtype", "casting"}):
        unsupported(f"np.{name} with {extra[0]}=")
    if name in _ACROSS_LANES:
        return _across_lanes(name, *given, **options)
    return _COMPOUND[name](apply, *given, **options)


def _across_lanes(
    name: str, a: Any, axis: object = None, *others: Any, keepdims: bool = False, **more: Any
) -> Any:
    if others or more:
        unsupported(f"np.{name} with any argument but axis= and keepdims=")
    if not isinstance(axis, int | np.integer) or axis not in (-1, 1):
        several = ", and to add several signals write sum(signals)" if name == "sum" else ""
        raise TypeError(
            f"np.{name} of a signal acts across the lanes of each sample, so it needs axis=-1. "
            f"For the {name} of the last n samples write np.{name}(x >> Framer(n, 1), axis=-1){several}"
        )
    result = a >> _ACROSS_LANES[name]
    return result >> Join(1) if keepdims else result


def _where(apply: Apply, condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        unsupported("np.where with one argument")
    if isinstance(condition, bool):
        raise TypeError(
            f"the condition of np.where is {condition}, not a signal. == and != compare signals as objects; "
            "to compare their samples write np.equal(x, 0) or np.not_equal(x, 0)"
        )
    return apply("where", condition, *choices)


def _clip(
    apply: Apply, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    if low is not None and high is not None:
        return apply("clip", a, low, high)
    a = a if low is None else apply("maximum", a, low)
    return a if high is None else apply("minimum", a, high)


def _round(apply: Apply, a: Any, decimals: int = 0) -> Any:
    if not whole(decimals, "the number of decimals", -300, 300):
        return apply("round", a)
    there, back = ("multiply", "divide") if decimals > 0 else ("divide", "multiply")
    return apply(back, apply("round", apply(there, a, 10.0 ** abs(decimals))), 10.0 ** abs(decimals))


def _angle(apply: Apply, z: Any, deg: bool = False) -> Any:
    return apply("multiply", apply("angle", z), 180 / np.pi) if deg else apply("angle", z)


_COMPOUND: dict[str, Callable[..., Any]] = {
    "where": _where,
    "clip": _clip,
    "round": _round,
    "around": _round,
    "angle": _angle,
    "real": lambda apply, val: apply("real", val),
    "imag": lambda apply, val: apply("imag", val),
    "positive": lambda apply, x: x,
    "square": lambda apply, x: apply("power", x, 2),
    "reciprocal": lambda apply, x: apply("power", x, -1),
}
