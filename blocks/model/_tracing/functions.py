"""NumPy's elementwise functions of traced arrays, written in the few real functions that a rule has."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]

RENAMED = {"power": "pow", "absolute": "abs", "rint": "round"}
RENAMED |= {"arcsin": "asin", "arccos": "acos", "arctan2": "atan2"}
"""The rule's name for each function that NumPy's ufunc has another name for."""

OF_ANY: dict[str, Function] = {
    "positive": lambda x: x.copy(),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "not_equal": lambda a, b: np.logical_not(a == b),
    "logical_not": lambda x: x == 0,
    "logical_and": lambda a, b: np.where(a != 0, b != 0, False),
    "logical_or": lambda a, b: np.where(a != 0, True, b != 0),
}
"""Functions that are made of others, for real and complex arguments alike."""

OF_REALS: dict[str, Function] = {
    "conjugate": lambda x: x.copy(),
    "fabs": abs,
    "float_power": lambda a, b: a**b,
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "arctan": lambda x: np.arctan2(x, 1),
    "radians": lambda x: x * (math.pi / 180),
    "deg2rad": lambda x: x * (math.pi / 180),
    "ceil": lambda x: -np.floor(-x),
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, x * 0)),
    "greater": lambda a, b: np.less(b, a),
    "less_equal": lambda a, b: np.logical_or(a < b, a == b),
    "greater_equal": lambda a, b: np.less_equal(b, a),
}

OF_TRUTHS: dict[str, Function] = {
    "invert": np.logical_not,
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "add": np.logical_or,
    "multiply": np.logical_and,
}
"""What functions mean when all their arguments are true or false."""


def _is_real(x: Any) -> bool:
    return bool(x.dtype.kind != "c")


def _product(a: Any, b: Any) -> tuple[Any, Any]:
    if _is_real(a):
        return a * b.real, a * b.imag
    if _is_real(b):
        return a.real * b, a.imag * b
    return a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real


def _quotient(a: Any, b: Any) -> tuple[Any, Any]:
    if not _is_real(b):
        size = abs(b)  # dividing by this twice, and not by its square, avoids overflow
        a, b = a * (b.conj() / size), size
    return a.real / b, a.imag / b


def _exponential(z: Any) -> tuple[Any, Any]:
    size = np.exp(z.real)
    return size * np.cos(z.imag), size * np.sin(z.imag)


OF_COMPLEX: dict[str, Function] = {
    "add": lambda a, b: (a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: (a.real - b.real, a.imag - b.imag),
    "multiply": _product,
    "divide": _quotient,
    "conjugate": lambda z: (z.real, -z.imag),
    "exp": _exponential,
    "absolute": lambda z: np.hypot(z.real, z.imag),
    "equal": lambda a, b: np.logical_and(a.real == b.real, a.imag == b.imag),
}
"""Functions of complex arguments. A complex result is given as its real and imaginary parts."""
