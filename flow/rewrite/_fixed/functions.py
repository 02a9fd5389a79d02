"""Functions that have no integer form, as polynomials on a range that comparisons and shifts reduce to.

Everything works lane by lane. A polynomial is a Chebyshev series, summed by Clenshaw's recurrence, whose
partial sums stay as small as the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from blocks import Block, Summer
from blocks import Formula as FormulaBlock
from blocks.model import Array, Formula, LinearMap
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._edit import as_width, substitute, through
from flow.rewrite._fixed.formulas import Arithmetic, Operand
from flow.rewrite._fixed.ranges import bound_after
from flow.rewrite._fixed.simulation import copied
from flow.rewrite._fixed.wires import function_of, operation, power_of_two_above

_APPROXIMATED = ("divide", "sqrt", "exp", "log2", "sin", "cos", "tanh", "arctan2")
_HIGHEST_DEGREE = 64
_LEAST_PARTIAL_SUM = 2.0**-8  # of the result; a smaller full scale would only make the next sum wider
_SUM_HEADROOM = 1.25  # over the bound of a partial sum, whose word may be so short that rounding adds much
_SHIFTS = (16, 16, 8, 4, 2, 1)  # bits, each of which is taken if the value is small enough


def approximate_functions(net: Net[Block], bounds: dict[Wire, float], error: float) -> list[str]:
    """Replace each such function, to within a relative `error`, and add the new wires to the `bounds`."""

    def rule(node: Node[Block]) -> str | None:
        op, function = operation(node), function_of(node)
        if function not in _APPROXIMATED or not isinstance(op, Formula):
            return None
        (y,), wiring = node.outputs, _Approximation(net, node.name, bounds, error)
        operands = [
            node.inputs[leaf.position] if leaf.function == "input" else op.parameters[leaf.position]
            for leaf in op.expression.arguments
        ]
        result = as_width(net, getattr(wiring, function)(bounds[y], *operands), y.shape.width)
        bounds[result] = bounds[y]
        substitute(net, node, result)
        return f"made {function} in '{node.name}' a polynomial of degree {wiring.degree}"

    steps = apply_rule(net, rule)
    net.sort()
    return steps


def without_signed_zeros(original: Net[Block]) -> Net[Block] | None:
    """Return a copy of an opened net in which no angle depends on the sign of a zero, if it takes any angle.

    In floating point the angle of −0 is π. A word has only one zero, and its angle is 0.
    """
    angles = [node for node in original.nodes if function_of(node) == "arctan2"]
    if not angles:
        return None
    net, _, twin = copied(original)
    for node in map(twin.__getitem__, angles):
        unsigned = [through(net, x, FormulaBlock("where(x == 0, 0, x)")) for x in node.inputs]
        net.remove(node)
        net.add(node.name, node.item, unsigned, node.outputs)
    net.sort()
    return net


class _Approximation(Arithmetic):
    """Wires one function. Each public method takes the bound on its result, and then its operands."""

    def __init__(self, net: Net[Block], name: str, bounds: dict[Wire, float], error: float) -> None:
        super().__init__(net, name)
        self._bounds, self._error, self.degree = bounds, error, 0

    def block(self, block: Block, *inputs: Wire) -> Wire:
        y = super().block(block, *inputs)
        assert y.source is not None
        op, given = operation(y.source), [self._bounds[x] for x in inputs]
        if isinstance(op, LinearMap):  # a gain or a summer
            self._bounds[y] = float(np.abs(op.weights).max()) * sum(given)
        else:
            self._bounds[y] = bound_after(op, given, y.source.reads)
        return y

    def _within(self, bound: float, wire: Wire) -> Wire:
        """State a bound that is tighter than the last operation alone would show."""
        self._bounds[wire] = min(self._bounds[wire], bound)
        return wire

    def _clipped(self, x: Wire, low: float, high: float) -> Wire:
        return self._one_function("clip", [x, low, high])

    def _series(self, function: Callable[[Array], Array], x: Wire, low: float, high: float) -> Wire:
        """Wire a polynomial that is close to a function from `low` to `high`, and flat beyond them."""
        middle, half = (high + low) / 2, (high - low) / 2
        points = chebyshev.chebpts1(_HIGHEST_DEGREE + 1)
        terms = chebyshev.chebfit(points, function(middle + half * points), _HIGHEST_DEGREE)
        tails = np.cumsum(np.abs(terms)[::-1])[::-1]
        terms = terms[: max(np.count_nonzero(tails > self._error * tails[0]), 2)]
        self.degree = max(self.degree, len(terms) - 1)

        ones, u = self._ones(x), self._clipped(x, low, high)
        u = self.apply("subtract", u, self.times(ones, middle)) if middle else u
        u = self._within(1.0, self.times(u, 1 / half))
        sums = [self.times(ones, terms[-1])]
        for k in reversed(range(len(terms) - 1)):
            product = self.times(u, sums[-1])
            addends = [self.times(product, 2.0) if k else product]
            if abs(terms[k]) > self._error * tails[0] / _HIGHEST_DEGREE:  # every other one may be zero
                addends.append(self.times(ones, terms[k]))
            total = self.block(Summer("+" * len(addends) + "-" * len(sums[-2:-1])), *addends, *sums[-2:-1])
            largest = np.abs(terms[k:]) @ np.arange(1, len(terms) - k + 1) if k else tails[0]
            sums.append(self._within(float(largest) * (_SUM_HEADROOM if k else 1), total))
        for total in sums:
            self._bounds[total] = max(self._bounds[total], tails[0] * _LEAST_PARTIAL_SUM)
        return sums[-1]

    def _normalized(self, x: Wire, shifts: tuple[int, ...]) -> tuple[Wire, float, list[tuple[Wire, int]]]:
        """Shift a positive value up to nearly 1.

        Return that, what the value was first divided by, and each shift with the wire that decides it.
        """
        top = power_of_two_above(self._bounds[x])
        x, taken = self.times(x, 1 / top), []
        for shift in shifts:
            is_small = self.apply("less", x, 2.0**-shift)
            x = self._within(1.0, self.apply("where", is_small, self.times(x, 2.0**shift), x))
            taken.append((is_small, shift))
        return x, top, taken

    def sqrt(self, bound: float, x: Wire) -> Wire:
        mantissa, top, taken = self._normalized(x, _SHIFTS[:-1])
        root = self._series(lambda m: np.sqrt(m * top), mantissa, 0.25, 1.0)
        for is_small, shift in reversed(taken):
            root = self.apply("where", is_small, self.times(root, 2.0 ** (-shift / 2)), root)
        return root

    def log2(self, bound: float, x: Wire) -> Wire:
        mantissa, top, taken = self._normalized(x, _SHIFTS)
        exponents = [self.times(is_small, float(shift)) for is_small, shift in taken]
        fraction = self._series(lambda m: np.log2(m * top), mantissa, 0.5, 1.0)
        return self.block(Summer("+" + "-" * len(exponents)), fraction, *exponents)

    def divide(self, bound: float, numerator: Operand, denominator: Wire) -> Wire:
        """Shift the numerator along with the denominator, so that no word holds a vast reciprocal."""
        mantissa, top, taken = self._normalized(self.apply("abs", denominator), _SHIFTS)
        scaled = self.times(self.apply("sign", denominator), numerator)
        scaled = self._within(bound, self.times(scaled, 1 / top))
        for is_small, shift in taken:
            scaled = self._within(
                bound, self.apply("where", is_small, self.times(scaled, 2.0**shift), scaled)
            )
        return self.times(scaled, self._series(np.reciprocal, mantissa, 0.5, 1.0))

    def exp(self, bound: float, x: Wire) -> Wire:
        high = min(self._bounds[x], math.log(max(bound, np.finfo(float).tiny)))
        low = min(max(-self._bounds[x], high + math.log(self._error)), high - 1)
        return self._series(np.exp, x, low, high)

    def tanh(self, bound: float, x: Wire) -> Wire:
        reach = self._bounds[x] or 1.0
        if reach <= 2:
            return self._series(np.tanh, x, -reach, reach)
        flat_from = min(reach, math.log(2 / self._error) / 2)
        return self.times(self.apply("sign", x), self._series(np.tanh, self.apply("abs", x), 0.0, flat_from))

    def sin(self, bound: float, x: Wire) -> Wire:
        return self._periodic(np.sin, x)

    def cos(self, bound: float, x: Wire) -> Wire:
        return self._periodic(np.cos, x)

    def _periodic(self, function: Callable[[Array], Array], x: Wire) -> Wire:
        reach = self._bounds[x] or 1.0
        if reach <= 2 * math.pi:
            return self._series(function, x, -reach, reach)
        turns = self.times(x, 1 / (2 * math.pi))
        fraction = self._within(0.5, self.apply("subtract", turns, self.apply("round", turns)))
        return self._series(lambda t: function(2 * np.pi * t), fraction, -0.5, 0.5)

    def arctan2(self, bound: float, y: Operand, x: Operand) -> Wire:
        """Find the angle within the first octant, and then reflect it."""
        apply = self.apply
        clock = y if isinstance(y, Wire) else x
        assert isinstance(clock, Wire)
        y, x = (each if isinstance(each, Wire) else self.times(self._ones(clock), each) for each in (y, x))
        rise, run = apply("abs", y), apply("abs", x)
        ratio = self._within(1.0, self.divide(1.0, apply("minimum", rise, run), apply("maximum", rise, run)))
        angle = self._series(np.arctan, ratio, 0.0, 1.0)
        for is_mirrored, axis in (
            (apply("greater", rise, run), math.pi / 2),
            (apply("less", x, 0.0), math.pi),
        ):
            angle = self._within(axis, apply("where", is_mirrored, apply("subtract", axis, angle), angle))
        return apply("where", apply("less", y, 0.0), apply("negative", angle), angle)
