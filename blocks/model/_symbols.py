"""SymPy expressions as coefficients: finding them among arguments, and working with arrays of them.

A symbol stands for a real number, unless it was declared `complex=True` or `imaginary=True`.
"""

from __future__ import annotations

import cmath
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blocks.model._exact import exact_number

Array = NDArray[Any]

ELEMENTARY: Mapping[str, Any] = {
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: math.prod(factors),
    "Pow": pow,
    "Abs": abs,
    "re": lambda x: x.real,
    "im": lambda x: x.imag,
    "conjugate": lambda x: x.conjugate(),
    "cot": lambda x: 1 / cmath.tan(x),
    "atan2": lambda y, x: math.atan2(y.real, x.real),
    **{name: getattr(cmath, name) for name in ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(cmath, name) for name in ("sinh", "cosh", "tanh")},
}
"""The functions that a saved expression may hold, by SymPy's names, each as it acts on Python's numbers."""

_PLAIN = {int, float, complex, str, bool, type(None), np.float64, np.complex128}
_NUMBERS = int, float, complex, Fraction, np.number, np.ndarray


def is_expression(value: object) -> bool:
    """Whether something is a SymPy expression. This never imports SymPy.

    Parameters
    ----------
    value : object
    """
    return isinstance(value, getattr(sys.modules.get("sympy"), "Expr", ()))


def holds_exact(value: Any) -> bool:
    """Whether something is a SymPy expression or matrix or a `Fraction`, or a sequence that holds one."""
    if type(value) in _PLAIN:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "O" and any(map(holds_exact, value.flat))
    if isinstance(value, list | tuple):
        return not _PLAIN.issuperset(map(type, value)) and any(map(holds_exact, value))
    sympy = sys.modules.get("sympy")
    return isinstance(value, (Fraction, getattr(sympy, "Expr", ()), getattr(sympy, "MatrixBase", ())))


def each(function: Callable[[Any], Any], values: Any) -> Array:
    """Return the array of objects that holds `function` of each of the `values`."""
    values = np.asarray(values)
    return np.fromiter(map(function, values.ravel().tolist()), object, values.size).reshape(values.shape)


def exactly(values: Any) -> Array:
    """Return numbers and expressions as an array of expressions, with each float read by `exact_number`.

    Parameters
    ----------
    values : array_like
    """
    return each(_expression, values)


def _expression(value: Any) -> Any:
    import sympy

    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, float):
        return exact_number(value)
    if isinstance(value, complex):
        return exact_number(value.real) + sympy.I * exact_number(value.imag)
    if isinstance(value, int | Fraction):
        return sympy.Rational(value.numerator, value.denominator)
    if not is_expression(value):  # text in particular is never parsed
        raise ValueError(f"{value!r:.60} is not a number or a SymPy expression")
    read = {number: exact_number(float(number)) for number in value.atoms(sympy.Float)}
    return value.xreplace({number: exact for number, exact in read.items() if exact != number})


def is_complex(values: Any) -> bool:
    """Whether numbers have a complex type, or whether any of some expressions may have an imaginary part.

    Parameters
    ----------
    values : array_like
    """
    values = np.asarray(values)
    if values.dtype.kind != "O":
        return bool(values.dtype.kind == "c")
    return any(map(_may_be_complex, exactly(values).flat))


def _may_be_complex(expression: Any) -> bool:
    import sympy

    if not expression.free_symbols:
        return not expression.is_Rational and complex(expression).imag != 0
    if isinstance(expression, sympy.re | sympy.im | sympy.Abs):
        return False
    if expression.is_Symbol:
        return bool(expression.is_complex and not expression.is_real)
    return any(_may_be_complex(part) for part in expression.args if is_expression(part))


def real_and_imaginary(values: Array) -> tuple[Array, Array]:
    """Return the two parts of an array of numbers or of expressions.

    Parameters
    ----------
    values : array
    """
    if values.dtype.kind != "O":
        return values.real, values.imag
    pairs = each(_parts, exactly(values))
    return each(lambda pair: pair[0], pairs), each(lambda pair: pair[1], pairs)


def _parts(expression: Any) -> tuple[Any, Any]:
    import sympy

    if not _may_be_complex(expression):
        return expression, sympy.S.Zero
    # What is real is hidden, or SymPy would ask whether a root such as √(1 − k²) is.
    hidden: dict[Any, Any] = {}

    def hide(part: Any) -> Any:
        if part.free_symbols and not _may_be_complex(part):
            return hidden.setdefault(part, sympy.Dummy(real=True))
        return part.func(*map(hide, part.args)) if part.free_symbols and part.args else part

    real, imaginary = hide(expression).as_real_imag()
    shown = {dummy: part for part, dummy in hidden.items()}
    return real.xreplace(shown), imaginary.xreplace(shown)


def value_at(expression: Any, values: Mapping[Any, complex]) -> complex:
    """Work an expression out in double precision. What has no value raises ArithmeticError or ValueError.

    Parameters
    ----------
    expression : SymPy expression
    values : mapping
        A number for each of its symbols.
    """
    if expression.is_Symbol:
        return values[expression]
    function = ELEMENTARY.get(type(expression).__name__)
    try:
        if function is None:
            return complex(expression.xreplace(values))
        return complex(function(*(value_at(part, values) for part in expression.args)))
    except TypeError:
        raise ValueError(f"{expression!s:.60} has no numerical value") from None


def asking_for_values(symbols: Iterable[Any]) -> str:
    """Name some symbols, and say how to give them values, to end an error message.

    Parameters
    ----------
    symbols : iterable of sympy.Symbol
    """
    names = sorted(map(str, symbols))
    shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    noun, cure = ("symbols", "them values") if len(names) > 1 else ("symbol", "it a value")
    return f"the {noun} {shown}; give {cure} with graph.subs({{{names[0]}: ...}}), or use flow.algebra"


def replacements_of(replacements: Any, symbols: Iterable[Any], owner: str) -> dict[Any, Any]:
    """Return as a dict the numbers or expressions that are given for symbols, or for their names.

    Parameters
    ----------
    replacements : object
        What was passed to `subs`: a dict, or pairs.
    symbols : iterable of sympy.Symbol
        Those that the `owner` has.
    owner : str
        What an error calls it.
    """
    try:
        found = dict(replacements)
    except (TypeError, ValueError):
        raise TypeError(f"subs takes a dict such as {{a: 2}}, not {replacements!r:.60}") from None
    names = {symbol.name for symbol in symbols}
    for key, value in found.items():
        if not (isinstance(key, str) or (is_expression(key) and key.is_Symbol)):
            raise TypeError(f"subs replaces symbols, or their names, not {key!r:.60}")
        if np.ndim(value) or not (is_expression(value) or isinstance(value, _NUMBERS)):
            raise TypeError(f"the value of {key} must be a number or a SymPy expression, not {value!r:.60}")
        if isinstance(key, str) and key not in names:
            raise ValueError(f"{owner} has no symbol '{key}'; it has {', '.join(sorted(names)) or 'none'}")
    return found
