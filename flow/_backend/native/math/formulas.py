"""Memoryless operations as functions of numbers in registers, for tile kernels and loops alike."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

from blocks.model import Expression, Formula
from flow._backend.native.emit.code import DOUBLE, Value
from flow._backend.native.emit.numbers import Complex, Number, assemble, parts, product
from flow._backend.native.math import complex_functions, exponentials, trigonometry
from flow._backend.native.math.complex_functions import as_complex, choose
from flow._backend.native.math.floats import is_nan, like
from flow._backend.native.math.remainder import remainder

Function = Callable[..., Number]

_MULTIPLIED_OUT = range(-2, 5)  # whole exponents at which a real power is still accurate that way
_TWO = Expression("integer", position=2)


def formula_of(op: Formula) -> Function:
    """A function of the inputs and then the parameters. Formulas with the same expression share it."""
    return _function(op.expression, len(op.parameters))


@functools.lru_cache(4096)
def _function(expression: Expression, parameters: int) -> Function:
    def formula(*given: Number) -> Number:
        @functools.cache
        def value(tree: Expression) -> Number:
            function, arguments, position = tree
            if function == "input":
                return given[position]
            if function == "parameter":
                return given[len(given) - parameters + position]
            if function == "integer":
                return like(parts(given[0])[0], position)
            if function == "power" and arguments[0].function == "abs" and arguments[1] == _TWO:
                return _energy(value(arguments[0].arguments[0]))
            if function == "power" and arguments[1].function == "integer":
                return _whole_power(value(arguments[0]), arguments[1].position)
            return _FUNCTIONS[function](*map(value, arguments))

        return value(expression)

    return formula


def _either(on_real: Function, on_complex: Function) -> Function:
    """A function that has a real form and a complex one, which it takes if any argument is complex."""
    return lambda *given: (on_complex if any(isinstance(x, Complex) for x in given) else on_real)(*given)


def _add(a: Number, b: Number) -> Number:
    if isinstance(a, Complex):
        return a + b if isinstance(b, Complex) else Complex(a.real + b, a.imag)
    return Complex(a + b.real, b.imag) if isinstance(b, Complex) else a + b


def _gain(weight: Number, x: Number) -> Number:
    """The product, in which a part of the weight that is zero blocks a NaN."""

    def times(factor: Value) -> Number:
        return assemble([factor.differs(0).choose(factor * part, 0) for part in parts(x)])

    if not isinstance(weight, Complex):
        return times(weight)
    by_real, by_imag = times(weight.real), parts(times(weight.imag))
    if isinstance(by_real, Complex):
        return by_real + Complex(-by_imag[1], by_imag[0])
    return Complex(by_real, by_imag[0])


def _energy(x: Number) -> Value:
    """|x|², without the square root."""
    return x.real.fma(x.real, x.imag * x.imag) if isinstance(x, Complex) else x * x


def _whole_power(x: Number, exponent: int) -> Number:
    first = parts(x)[0]
    if exponent == 0:
        return as_complex(like(first, 1)) if isinstance(x, Complex) else like(first, 1)
    if exponent not in _MULTIPLIED_OUT and first.kind != DOUBLE:
        return _whole_power(x.to(DOUBLE), exponent).to(first.kind)
    if exponent not in _MULTIPLIED_OUT and isinstance(x, Value):
        return exponentials.power(x, like(x, exponent))
    if exponent < 0:
        x = _FUNCTIONS["divide"](like(first, 1), x)
    result = x
    for digit in f"{abs(exponent):b}"[1:]:  # by repeated squaring
        result = product(result, result)
        result = product(result, x) if digit == "1" else result
    return result


def _any(test: Callable[..., Value], *given: Number) -> Value:
    """Whether a test holds for the real parts or for the imaginary parts."""
    if any(isinstance(x, Complex) for x in given):
        return functools.reduce(operator.or_, map(test, *(parts(as_complex(x)) for x in given)))
    return test(*given)


def _true(x: Number) -> Value:
    return _any(lambda part: part.differs(0), x)


def _ordered(compare: Callable[[Value, Value], Value], a: Number, b: Number) -> Value:
    """Complex numbers are ordered by their real parts, and then by their imaginary parts."""
    if isinstance(a, Value) and isinstance(b, Value):
        return compare(a, b)
    a, b = as_complex(a), as_complex(b)
    by_real = compare(a.real, b.real) & ~(is_nan(a.imag) | is_nan(b.imag))
    return a.real.equals(b.real).choose(compare(a.imag, b.imag), by_real)


def _test(holds: Callable[..., Value]) -> Function:
    """A function that gives 1 where a condition holds, and 0 elsewhere."""
    return lambda *given: holds(*given).choose(like(parts(given[0])[0], 1), 0)


def _extreme(beats: Callable[[Value, Value], Value]) -> Function:
    """The minimum or the maximum. A NaN in either argument comes through."""
    return lambda a, b: choose(_any(is_nan, a), a, choose(_ordered(beats, a, b), a, b))


def _sign(x: Value) -> Value:
    return (x > 0).choose(like(x, 1), (x < 0).choose(like(x, -1), abs(x)))


_FUNCTIONS: dict[str, Function] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, -b),
    "negative": operator.neg,
    "multiply": product,
    "gain": _gain,
    "divide": _either(operator.truediv, complex_functions.divide),
    "remainder": remainder,
    "power": _either(exponentials.power, complex_functions.power),
    "less": _test(functools.partial(_ordered, operator.lt)),
    "less_equal": _test(functools.partial(_ordered, operator.le)),
    "greater": _test(functools.partial(_ordered, operator.gt)),
    "greater_equal": _test(functools.partial(_ordered, operator.ge)),
    "equal": _test(lambda a, b: ~_any(Value.differs, a, b)),
    "not_equal": _test(lambda a, b: _any(Value.differs, a, b)),
    "logical_and": _test(lambda a, b: _true(a) & _true(b)),
    "logical_or": _test(lambda a, b: _true(a) | _true(b)),
    "logical_not": _test(lambda x: ~_true(x)),
    "where": lambda condition, yes, no: choose(_true(condition), yes, no),
    "minimum": _extreme(operator.lt),
    "maximum": _extreme(operator.gt),
    "clip": lambda x, low, high: _FUNCTIONS["minimum"](_FUNCTIONS["maximum"](x, low), high),
    "exp": _either(exponentials.exp, complex_functions.exp),
    **{
        name: _either(
            functools.partial(exponentials.log, log_of_base=base),
            lambda z, base=base: complex_functions.log(z, base),
        )
        for name, base in exponentials.LOG_OF_BASE.items()
    },
    "log1p": _either(exponentials.log1p, complex_functions.log1p),
    "sqrt": _either(lambda x: x.apply("sqrt"), complex_functions.sqrt),
    "sin": _either(lambda x: trigonometry.sin_and_cos(x)[0], complex_functions.sin),
    "cos": _either(lambda x: trigonometry.sin_and_cos(x)[1], complex_functions.cos),
    "tan": _either(trigonometry.tan, complex_functions.tan),
    "arctan": _either(lambda x: trigonometry.arctan2(x, like(x, 1)), complex_functions.arctan),
    "tanh": _either(exponentials.tanh, complex_functions.tanh),
    "sign": _either(_sign, complex_functions.sign),
    "floor": lambda x: x.apply("floor"),
    "round": lambda x: assemble([part.apply("rint") for part in parts(x)]),
    "abs": abs,
    "angle": lambda x: trigonometry.arctan2(*parts(as_complex(x))[::-1]),
    "arctan2": trigonometry.arctan2,
    "hypot": lambda a, b: abs(Complex(a, b)),
    "real": lambda x: parts(x)[0],
    "imag": lambda x: as_complex(x).imag,
    "conj": _either(lambda x: x, lambda z: Complex(z.real, -z.imag)),
}
