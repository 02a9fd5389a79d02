"""A block's equations with SymPy expressions for weights, from the rule that tracing it gives."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Equation,
    Linear,
    LinearMap,
    Shape,
    Term,
    Terms,
    Traced,
    UntraceableError,
    exactly,
    real_and_imaginary,
)
from flow._check.lower import wire_shapes
from flow._passes.tunable.trace import Trace, trace


def exact_equations(block: Block, inputs: Sequence[Shape], *, matrices: bool = False) -> list[Equation]:
    """Return the block's equations, with expressions for all numbers that follow from its coefficients.

    With `matrices`, each sum is written as a `Linear`, and all the weights of those are expressions.
    A block with rounded coefficients, or one that cannot be traced, gives the weights that it runs with,
    unless it has symbols.
    """
    import sympy

    specimen = block._specimen or block
    values = {key: exactly(array) for key, array in specimen.coefficients().items() if array.size}
    values |= block._expressions
    is_rounded = any(x.has(sympy.Float) for array in values.values() for x in array.flat)
    if is_rounded and not block._expressions:
        values = {}
    try:
        found = trace(specimen, inputs, values) if values else None
    except UntraceableError as error:
        if block.free_symbols:
            raise ValueError(f"its symbols cannot be followed into its equations, since {error}") from None
        found = None
    equations = specimen.equations(inputs) if found is None else found.equations
    if matrices:
        shapes = wire_shapes(equations, inputs, specimen.shapes(inputs))
        if found is None:
            equations = [_as_matrix(each, shapes) for each in equations]
        else:
            with found.tape:
                equations = [_as_matrix(each, shapes) for each in equations]
    numbers = [] if found is None else [_real_numbers(values[key], found.values[key]) for key in values]
    evaluate = functools.partial(_evaluated, found, numbers, matrices)
    return [each._replace(op=_with_fields(each.op, evaluate)) for each in equations]


def _as_matrix(equation: Equation, shapes: dict[str, Shape]) -> Equation:
    op, reads, writes, _ = equation
    if not isinstance(op, LinearMap):
        return equation
    return equation._replace(op=Linear(op.terms([shapes[x] for x in reads], [shapes[y] for y in writes])))


def _real_numbers(expressions: Array, like: Array) -> Array:
    """Flatten a coefficient into real numbers, as a `Rule` takes them."""
    if like.dtype.kind != "c":
        return expressions.ravel()
    return np.stack(real_and_imaginary(expressions.ravel()), -1).ravel()


def _with_fields(op: Any, evaluate: Callable[[Any], Any]) -> Any:
    fields = [field.name for field in dataclasses.fields(op) if field.init]
    return dataclasses.replace(op, **{name: evaluate(getattr(op, name)) for name in fields})


def _evaluated(found: Trace | None, numbers: Sequence[Array], matrices: bool, field: Any) -> Any:
    """Return a field of an operation, with expressions in the place of all that is traced in it."""
    import sympy

    again = functools.partial(_evaluated, found, numbers, matrices)
    if isinstance(field, Term):
        return field._replace(weight=again(field.weight))
    if isinstance(field, list | tuple) and not hasattr(field, "_fields"):
        return type(field)(map(again, field))
    if isinstance(field, Terms):
        weight = again(field.weight)
        terms = dataclasses.replace(field, weight=exactly(weight) if matrices else weight)
        return terms.select(terms.weight != 0)
    if not isinstance(field, Traced):
        return field
    assert found is not None
    values = found.rule([field]).evaluate(numbers, _library())
    if field.dtype.kind == "c":
        values = values[::2] + values[1::2] * sympy.I
    return values.reshape(field.shape)[()]


@functools.cache
def _library() -> SimpleNamespace:
    """Return the functions of a rule, for arrays of expressions."""
    import sympy

    def truth(condition: Any) -> Any:
        return sympy.Piecewise((1, condition), (0, True))

    unary = {
        name: getattr(sympy, name)
        for name in ("sqrt", "exp", "log", "sin", "cos", "asin", "acos", "sinh", "cosh", "tanh", "floor")
    }
    unary |= {
        "negative": operator.neg,
        "abs": sympy.Abs,
        "tan": sympy.tan,
        "expm1": lambda x: sympy.exp(x) - 1,
        "log1p": lambda x: sympy.log(1 + x),
        "round": lambda x: round(x) if x.is_number else sympy.floor(x + sympy.S.Half),
    }
    binary = {
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "pow": operator.pow,
        "atan2": sympy.atan2,
        "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
        "minimum": sympy.Min,
        "maximum": sympy.Max,
        "less": lambda a, b: truth(a < b),
        "equal": lambda a, b: truth(sympy.Eq(a, b)),
    }

    def elementwise(function: Callable[..., Any], arguments: int) -> Any:
        def apply(*given: Any) -> Any:
            result = function(*given)  # what is rounded in part is not worth keeping exact in the rest
            return result.evalf() if result.args and result.is_number and result.has(sympy.Float) else result

        return np.frompyfunc(apply, arguments, 1)

    return SimpleNamespace(
        asarray=exactly,
        concat=np.concatenate,
        where=np.frompyfunc(lambda test, a, b: sympy.Piecewise((a, sympy.Ne(test, 0)), (b, True)), 3, 1),
        **{name: elementwise(function, 1) for name, function in unary.items()},
        **{name: elementwise(function, 2) for name, function in binary.items()},
    )
