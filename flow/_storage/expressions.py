"""SymPy expressions as JSON. Each is a flat list of tokens in postfix order, and no text is ever parsed."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from blocks.model import ELEMENTARY, Array, exactly
from flow._errors import GraphError
from flow._storage.documents import field

_MOST_TOKENS = 100_000  # in one array
_DEEPEST = 40  # nested functions
_MOST_BITS = 1000  # of a whole number, so that it is within the range of a double
_LARGEST_EXPONENT = 1000  # its numerator or its denominator
_LONGEST_NAME = 200
_MOST_AXES = 8
_CONSTANTS = {"pi": math.pi, "E": math.e, "I": 1j}
_ARGUMENTS = {"Pow": 2, "atan2": 2}  # Add and Mul take two or more, and the other functions one
_ANY_VALUE = 0.37  # that a symbol has while the sizes of an expression's parts are checked
_ASSUMPTIONS = {
    *("real", "complex", "imaginary", "rational", "irrational", "integer", "even", "odd", "finite"),
    *("positive", "negative", "nonnegative", "nonpositive", "nonzero", "commutative", "extended_real"),
}


class _Operand(NamedTuple):
    """A part of an expression, roughly its value, and how deeply it nests."""

    expression: Any
    value: complex
    depth: int = 0


def encode_expressions(array: Array) -> dict[str, Any]:
    """Return the record of an array of expressions, unless `decode_expressions` would refuse it."""
    record = {"shape": list(array.shape), "expressions": [list(_tokens(x)) for x in exactly(array).flat]}
    decode_expressions(record)
    return record


def _tokens(expression: Any) -> Iterator[Any]:
    import sympy

    kind = type(expression).__name__
    if expression.is_Integer:
        yield int(expression)
    elif expression.is_Rational:
        yield ["fraction", expression.p, expression.q]
    elif expression.is_Float:
        yield float(expression)
    elif type(expression) is sympy.Symbol:
        declared = expression._assumptions_orig
        yield ["symbol", expression.name, {key: declared[key] for key in declared if key != "commutative"}]
    elif name := next((name for name in _CONSTANTS if expression == getattr(sympy, name)), None):
        yield ["constant", name]
    elif kind in ELEMENTARY and isinstance(expression, getattr(sympy, kind)):
        for argument in expression.args:
            yield from _tokens(argument)
        yield ["function", kind, len(expression.args)]
    else:
        raise GraphError(
            f"a file holds symbols, numbers and elementary functions, not the {kind} {expression}"
        )


def decode_expressions(record: object) -> Array:
    """The inverse of `encode_expressions`. Anything malformed or vast raises `GraphError`."""
    shape, rows = field(record, "shape", list), field(record, "expressions", list)
    if len(shape) > _MOST_AXES or not all(type(n) is int and n > 0 for n in shape):
        raise GraphError(f"{shape!r:.60} is not the shape of an array")
    if len(rows) != math.prod(shape) or not all(isinstance(row, list) for row in rows):
        raise GraphError(f"an array of shape {shape!r:.60} needs a list of tokens for each expression")
    if sum(map(len, rows)) > _MOST_TOKENS:
        raise GraphError(f"an array's expressions have more than the limit of {_MOST_TOKENS:,} tokens")
    return np.fromiter(map(_expression, rows), object, len(rows)).reshape(shape)


def _expression(tokens: list[Any]) -> Any:
    stack: list[_Operand] = []
    for token in tokens:
        match token:
            case ["function", str(name), int(count)] if name in ELEMENTARY:
                takes = count >= 2 if name in ("Add", "Mul") else count == _ARGUMENTS.get(name, 1)
                if not takes or count > len(stack):
                    raise GraphError(
                        f"an expression is damaged: {name} cannot have {count} argument(s) there"
                    )
                stack[-count:] = [_applied(name, stack[-count:])]
            case _:
                stack.append(_leaf(token))
    if len(stack) != 1:
        raise GraphError(f"an expression is damaged: its tokens give {len(stack)} values, not one")
    return stack[0].expression


def _leaf(token: object) -> _Operand:
    import sympy

    match token:
        case float(number) if math.isfinite(number):
            return _Operand(exactly(number).item(), number)
        case int(number) if _is_whole(number):
            return _Operand(sympy.Integer(number), number)
        case ["fraction", int(p), int(q)] if _is_whole(p) and _is_whole(q) and q:
            return _Operand(sympy.Rational(p, q), p / q)
        case ["constant", str(name)] if name in _CONSTANTS:
            return _Operand(getattr(sympy, name), _CONSTANTS[name])
        case ["symbol", str(name), dict(assumptions)] if 0 < len(name) <= _LONGEST_NAME:
            known = all(key in _ASSUMPTIONS and type(value) is bool for key, value in assumptions.items())
            if known and assumptions.get("commutative", True):
                try:
                    return _Operand(sympy.Symbol(name, **assumptions), _ANY_VALUE)
                except ValueError:
                    raise GraphError(f"the assumptions about {name!r:.60} contradict each other") from None
    raise GraphError(
        f"{token!r:.80} is not a number, a symbol or a function that a saved expression can hold"
    )


def _is_whole(number: object) -> bool:
    return type(number) is int and number.bit_length() <= _MOST_BITS


def _applied(name: str, operands: list[_Operand]) -> _Operand:
    """Apply a function without simplifying, which a few bytes could make last for ever."""
    import sympy

    arguments, depth = [x.expression for x in operands], 1 + max(x.depth for x in operands)
    if depth > _DEEPEST:
        raise GraphError(f"an expression is nested more than {_DEEPEST} deep, which is the limit")
    exponent = arguments[-1]
    if name == "Pow" and exponent.is_Rational and max(abs(exponent.p), exponent.q) > _LARGEST_EXPONENT:
        raise GraphError(f"an exponent is beyond the limit of {_LARGEST_EXPONENT:,}")
    try:
        value = complex(ELEMENTARY[name](*(complex(x.value) for x in operands)))
    except (ArithmeticError, ValueError):
        value = math.inf
    if not cmath.isfinite(value):
        if not any(argument.free_symbols for argument in arguments):
            raise GraphError(f"an expression holds a {name} that is not finite")
        value = _ANY_VALUE
    return _Operand(getattr(sympy, name)(*arguments, evaluate=False), value, depth)
