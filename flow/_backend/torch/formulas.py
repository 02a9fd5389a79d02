"""The functions of a formula, on tensors.

A complex value is a pair of real tensors, since ONNX and PyTorch's compiler have little complex arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flow._backend.torch.run import exporting


class Value(NamedTuple):
    """The parts of a number. A real one has no `imag`."""

    real: Tensor
    imag: Tensor | None = None


def value_of(numbers: Tensor, is_complex: bool) -> Value:
    """Return the value whose elements lie along the last axis."""
    if not is_complex:
        return Value(numbers)
    real, imag = numbers.reshape(*numbers.shape[:-1], numbers.shape[-1] // 2, 2).unbind(-1)
    return Value(real, imag)


def elements_of(value: Value, shape: Sequence[int], is_complex: bool) -> Tensor:
    """Return a value, spread to this `shape` of lanes, with its elements along the last axis."""
    if not is_complex:
        return value.real.expand(shape)
    return torch.stack([value.real.expand(shape), _imag(value).expand(shape)], -1).flatten(-2)


def _imag(z: Value) -> Tensor:
    return torch.zeros_like(z.real) if z.imag is None else z.imag


def _length(a: Tensor, b: Tensor) -> Tensor:
    """Return √(a² + b²), with a gradient of 0 at 0."""
    is_zero = (a == 0) & (b == 0)
    a = torch.where(is_zero, torch.ones_like(a), a)
    # ONNX has no hypot, so there the squares may overflow or vanish.
    length = (a * a + b * b).sqrt() if exporting() else torch.hypot(a, b)
    return torch.where(is_zero, torch.zeros_like(length), length)


def _in_single(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a function that is exported in single precision, the only one that ONNX Runtime has it in."""

    def applied(*arguments: Tensor) -> Tensor:
        if not exporting():
            return function(*arguments)
        return function(*[x.float() for x in arguments]).to(arguments[0].dtype)

    return applied


_angle = _in_single(torch.atan2)


def _gain(weight: Tensor, x: Tensor) -> Tensor:
    """Multiply, but let a weight of zero block what is not finite. It keeps its gradient elsewhere."""
    return weight * torch.where((weight == 0) & ~(x.abs() < math.inf), torch.zeros_like(x), x)


OF_REALS: dict[str, Callable[..., Tensor]] = {
    "negative": torch.neg,
    "add": torch.add,
    "subtract": torch.sub,
    "multiply": torch.mul,
    "divide": torch.div,
    "remainder": torch.remainder,
    "gain": _gain,
    "power": torch.pow,
    "exp": torch.exp,
    "log": torch.log,
    "log2": torch.log2,
    "log10": torch.log10,
    "log1p": torch.log1p,
    "sqrt": torch.sqrt,
    "sin": torch.sin,
    "cos": torch.cos,
    "tan": lambda x: x.sin() / x.cos(),  # ONNX Runtime has no tangent of doubles
    "arctan": _in_single(torch.atan),
    "arctan2": _angle,
    "tanh": torch.tanh,
    "hypot": _length,
    "sign": torch.sign,
    "floor": torch.floor,
    "round": torch.round,
    "abs": torch.abs,
    "angle": lambda x: (x < 0).to(x.dtype) * math.pi,
    "real": lambda x: x,
    "imag": torch.zeros_like,
    "conj": lambda x: x,
    "minimum": torch.minimum,
    "maximum": torch.maximum,
    "clip": lambda x, low, high: torch.minimum(torch.maximum(x, low), high),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "less": torch.lt,
    "less_equal": torch.le,
    "greater": torch.gt,
    "greater_equal": torch.ge,
    "equal": torch.eq,
    "not_equal": torch.ne,
    "logical_not": lambda x: x == 0,
    "logical_and": lambda a, b: (a != 0) & (b != 0),
    "logical_or": lambda a, b: (a != 0) | (b != 0),
}
"""Each function of an `Expression` for real arguments. Truth comes back as a boolean."""

OF_RULES: dict[str, Callable[..., Tensor]] = OF_REALS | {
    "pow": torch.pow,
    "atan2": _angle,
    "expm1": torch.expm1,
    "asin": _in_single(torch.asin),
    "acos": _in_single(torch.acos),
    "sinh": _in_single(torch.sinh),
    "cosh": _in_single(torch.cosh),
}
"""Each function of a `Rule`."""


def product(a: Value, b: Value, times: Callable[[Tensor, Tensor], Tensor] = torch.mul) -> Value:
    """Multiply two values, of which at least one is complex."""
    if a.imag is None:
        return Value(times(a.real, b.real), times(a.real, _imag(b)))
    if b.imag is None:
        return Value(times(a.real, b.real), times(a.imag, b.real))
    real = times(a.real, b.real) - times(a.imag, b.imag)
    return Value(real, times(a.real, b.imag) + times(a.imag, b.real))


def _quotient(a: Value, b: Value) -> Value:
    if b.imag is None:
        return Value(a.real / b.real, _imag(a) / b.real)
    size = _length(b.real, b.imag)
    return _quotient(product(a, Value(b.real / size, -b.imag / size)), Value(size))


def _exp(z: Value) -> Value:
    size = z.real.exp()
    return Value(size * _imag(z).cos(), size * _imag(z).sin())


def _log(z: Value, base: float = math.e) -> Value:
    return Value(_length(z.real, _imag(z)).log() / math.log(base), _angle(_imag(z), z.real) / math.log(base))


def _is_true(z: Value) -> Tensor:
    return (z.real != 0) | (_imag(z) != 0)


def _chosen(condition: Tensor, a: Value, b: Value) -> Value:
    real = torch.where(condition, a.real, b.real)
    is_real = a.imag is None and b.imag is None
    return Value(real) if is_real else Value(real, torch.where(condition, _imag(a), _imag(b)))


def _power(z: Value, exponent: Value) -> Value:
    is_zero, one = ~_is_true(z), Value(torch.ones_like(z.real))
    at_zero = Value((~_is_true(exponent)).to(z.real.dtype))
    return _chosen(is_zero, at_zero, _exp(product(exponent, _log(_chosen(is_zero, one, z)))))


def _sign(z: Value) -> Value:
    size = _length(z.real, _imag(z))
    return _quotient(z, Value(torch.where(size == 0, torch.ones_like(size), size)))


def _less(a: Value, b: Value) -> Tensor:
    """Compare as NumPy does: by the real parts, and if those are equal by the imaginary ones."""
    return (a.real < b.real) | ((a.real == b.real) & (_imag(a) < _imag(b)))


def _equal(a: Value, b: Value) -> Tensor:
    return (a.real == b.real) & (_imag(a) == _imag(b))


def _natively(function: Callable[[Tensor], Tensor]) -> Callable[[Value], Value]:
    """Return a function that is too rare to be written out in real parts."""

    def applied(z: Value) -> Value:
        result = function(torch.complex(z.real, _imag(z)))
        return Value(result.real, result.imag)

    return applied


OF_COMPLEX: dict[str, Callable[..., Value]] = {
    "negative": lambda z: Value(-z.real, -z.imag),
    "add": lambda a, b: Value(a.real + b.real, _imag(a) + _imag(b)),
    "subtract": lambda a, b: Value(a.real - b.real, _imag(a) - _imag(b)),
    "multiply": product,
    "gain": lambda a, b: product(a, b, _gain),
    "divide": _quotient,
    "power": _power,
    "exp": _exp,
    "log": _log,
    "log2": lambda z: _log(z, 2),
    "log10": lambda z: _log(z, 10),
    "log1p": _natively(torch.log1p),
    "sqrt": _natively(torch.sqrt),
    "sin": _natively(torch.sin),
    "cos": _natively(torch.cos),
    "tan": _natively(torch.tan),
    "arctan": _natively(torch.atan),
    "tanh": _natively(torch.tanh),
    "sign": _sign,
    "round": lambda z: Value(z.real.round(), z.imag.round()),
    "abs": lambda z: Value(_length(z.real, z.imag)),
    "angle": lambda z: Value(_angle(z.imag, z.real)),
    "real": lambda z: Value(z.real),
    "imag": lambda z: Value(z.imag),
    "conj": lambda z: Value(z.real, -z.imag),
    "minimum": lambda a, b: _chosen(_less(b, a), b, a),
    "maximum": lambda a, b: _chosen(_less(a, b), b, a),
    "clip": lambda z, low, high: OF_COMPLEX["minimum"](OF_COMPLEX["maximum"](z, low), high),
    "where": lambda condition, a, b: _chosen(_is_true(condition), a, b),
    "less": lambda a, b: Value(_less(a, b)),
    "less_equal": lambda a, b: Value(_less(a, b) | _equal(a, b)),
    "greater": lambda a, b: Value(_less(b, a)),
    "greater_equal": lambda a, b: Value(_less(b, a) | _equal(a, b)),
    "equal": lambda a, b: Value(_equal(a, b)),
    "not_equal": lambda a, b: Value(~_equal(a, b)),
    "logical_not": lambda z: Value(~_is_true(z)),
    "logical_and": lambda a, b: Value(_is_true(a) & _is_true(b)),
    "logical_or": lambda a, b: Value(_is_true(a) | _is_true(b)),
}
"""Each function that takes complex arguments, for when at least one of them is."""


def applied(function: str, arguments: Sequence[Any]) -> Value:
    """Apply a function of an `Expression` to some values."""
    if all(x.imag is None for x in arguments):
        result = Value(OF_REALS[function](*[x.real for x in arguments]))
    else:
        result = OF_COMPLEX[function](*arguments)
    return Value(result.real.to(arguments[0].real.dtype), result.imag)
