"""Taking a formula apart into blocks of one function each, so that each result can have its own word."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from blocks import Block, Conjugate, Formula, Gain, Imaginary, LaneSum, Multiplier, Real, Select, Summer
from blocks.model import Array, Expression
from flow._errors import GraphError
from flow._ir.net import Net, Wire
from flow._wire.arithmetic import spelled
from flow.rewrite._edit import add

Operand = Wire | Array | complex
"""A wire, or a constant with one value for all lanes or for each."""

_PARTS: dict[str, Callable[[], Block]] = {"real": Real, "imag": Imaginary, "conj": Conjugate}
_LOGARITHMS = {"log": math.log(2), "log10": math.log10(2)}  # as multiples of log2
_FOR_REALS_ALONE = ("sqrt", "log2", "sin", "cos", "tanh", "arctan2")


def _is_complex(value: Operand) -> bool:
    return value.shape.complex if isinstance(value, Wire) else bool(np.iscomplexobj(value))


class Arithmetic:
    """Wires functions into a net, as parts of the block called `name`.

    Whatever is linear becomes a gain or a summer, and a product of signals a multiplier. All else becomes a
    formula of one function, with constants c0, c1 and so on. The only such functions that have no integer
    form are divide, sqrt, exp, log2, sin, cos, tanh and arctan2, of real numbers.
    """

    def __init__(self, net: Net[Block], name: str) -> None:
        self.net, self.name, self._count = net, name, 0

    def block(self, block: Block, *inputs: Wire) -> Wire:
        """Add a block, named as a part of this one if there is a word in it to report."""
        self._count += 1
        name = f"{self.name}.{self._count}"
        is_reported = block.coefficients() or isinstance(block, Formula | Multiplier | Summer | LaneSum)
        (y,) = add(self.net, block, inputs, name if is_reported else None)
        assert y.source is not None
        y.name = y.source.name = name
        return y

    def formula(self, tree: Expression, inputs: Sequence[Wire], parameters: Sequence[Array]) -> Wire:
        """Wire a whole formula. A part of it that comes twice is worked out once."""

        @functools.cache
        def value(part: Expression) -> Operand:
            if part.function == "input":
                return inputs[part.position]
            if not any(leaf.function == "input" for leaf in part.walk()):
                return part.evaluate([], parameters)
            return self.apply(part.function, *map(value, part.arguments))

        result = value(tree)
        return result if isinstance(result, Wire) else self.times(self._ones(inputs[0]), result)

    def _ones(self, clock: Wire) -> Wire:
        scalar = clock if clock.shape.width is None else self.block(Select(0), clock)
        return self.block(Formula("(x == 0) | 1"), self.block(Real(), scalar))

    def times(self, a: Operand, b: Operand) -> Wire:
        """Wire a product, of which at least one factor is a wire."""
        if not isinstance(a, Wire):
            a, b = b, a
        assert isinstance(a, Wire)
        if isinstance(b, Wire):
            return self.block(Multiplier(), a, b)
        return self.block(Gain(self._finite(b)), a)

    def apply(self, function: str, *operands: Operand) -> Wire:
        """Wire one of NumPy's functions, of which at least one operand is a wire."""
        x, wires = operands[0], [each for each in operands if isinstance(each, Wire)]
        if function in ("multiply", "gain"):
            return self.times(*operands)
        if function in ("add", "subtract") and len(wires) == 2:
            return self.block(Summer("++" if function == "add" else "+-"), *wires)
        if function == "negative":
            return self.times(x, -1.0)
        if function in _PARTS:
            return self.block(_PARTS[function](), *wires)
        if function == "divide" and not isinstance(operands[1], Wire):
            return self.times(x, 1 / self._finite(operands[1]))
        if function == "power":
            return self._power(*operands)
        if any(map(_is_complex, operands)) and (found := self._of_complex(function, *operands)):
            return found
        return self._from_others(function, *operands) or self._one_function(function, operands)

    def _from_others(self, function: str, x: Operand, *others: Operand) -> Wire | None:
        """Wire a function of real numbers that follows from simpler ones."""
        apply = self.apply
        if function in _LOGARITHMS:
            return self.times(apply("log2", x), _LOGARITHMS[function])
        if function == "log1p":
            return apply("log", apply("add", x, 1.0))
        if function == "tan":
            return apply("divide", apply("sin", x), apply("cos", x))
        if function == "arctan":
            return apply("arctan2", x, 1.0)
        if function == "angle":
            return self.times(apply("less", x, 0.0), math.pi)
        if function == "hypot":
            squares = [self.times(v, v) if isinstance(v, Wire) else np.square(v) for v in (x, *others)]
            return apply("sqrt", apply("add", *squares))
        if function == "remainder":
            return apply("subtract", x, self.times(apply("floor", apply("divide", x, *others)), *others))
        if function == "clip":
            for limit, bound in zip(("maximum", "minimum"), others, strict=True):
                if isinstance(bound, Wire) or np.isfinite(bound).any():
                    x = apply(limit, x, bound)
            return x if isinstance(x, Wire) else None
        return None

    def _of_complex(self, function: str, x: Operand, *others: Operand) -> Wire | None:
        """Wire a function of complex numbers from functions of their parts, unless it has an integer form."""
        apply = self.apply

        def part(which: str, value: Operand) -> Operand:
            return apply(which, value) if isinstance(value, Wire) else getattr(np, which)(value)

        def joined(real: Wire, imaginary: Wire) -> Wire:
            return apply("add", real, self.times(imaginary, 1j))

        if function == "divide":
            (divisor,) = others
            if _is_complex(divisor):
                conjugate = apply("conj", divisor)
                x, divisor = self.times(x, conjugate), apply("real", self.times(divisor, conjugate))
            return joined(
                apply("divide", part("real", x), divisor), apply("divide", part("imag", x), divisor)
            )
        if function == "abs":
            return apply("hypot", part("real", x), part("imag", x))
        if function == "angle":
            return apply("arctan2", part("imag", x), part("real", x))
        if function == "sign":
            return apply("divide", x, apply("abs", x))
        if function == "exp":
            angle = part("imag", x)
            return self.times(apply("exp", part("real", x)), joined(apply("cos", angle), apply("sin", angle)))
        if function in _FOR_REALS_ALONE:
            self._refuse(f"{function} of a complex number has no integer form; work on its parts")
        return None

    def _power(self, base: Operand, exponent: Operand) -> Wire:
        if not isinstance(base, Wire):
            return self.apply("exp", self.times(exponent, self._finite(np.emath.log(base))))
        if isinstance(exponent, Wire) or np.size(exponent) > 1 or np.iscomplexobj(exponent):
            return self.apply("exp", self.times(exponent, self.apply("log", base)))
        count = float(np.asarray(exponent).item())
        if count < 0:
            return self.apply("divide", 1.0, self._power(base, -count))
        if count == 0:
            return self._ones(base)
        if count % 0.5:
            return self.apply("exp", self.times(count, self.apply("log", base)))
        if count == 0.5:
            return self.apply("sqrt", base)
        if count == 1:
            return base
        if count % 2:
            odd = count % 1 or 1
            return self.times(self._power(base, count - odd), self._power(base, odd))
        half = self._power(base, count / 2)
        return self.times(half, half)

    def _one_function(self, function: str, operands: Sequence[Operand]) -> Wire:
        wires, constants, names = list[Wire](), dict[str, Array](), list[str]()
        for operand in operands:
            if isinstance(operand, Wire):
                names.append(f"x{len(wires)}")
                wires.append(operand)
            else:
                names.append(f"c{len(constants)}")
                constants[names[-1]] = self._finite(operand)
        return self.block(Formula(spelled(function, names), name=None, **constants), *wires)

    def _finite(self, constant: Array | complex) -> Array:
        if not np.isfinite(constant).all():
            self._refuse("no word holds an infinity or a NaN; use a large number")
        return np.asarray(constant)

    def _refuse(self, reason: str) -> None:
        raise GraphError(f"block '{self.name}' cannot go to fixed point: {reason}", [self.name])
