"""Numbers from formulas in z, and symbols in the place of a graph's coefficients."""

import numpy as np
import sympy

from blocks import FIR, Block, Chain, Decimator, Interpolator
from flow import Graph
from flow._wire.diagram import Diagram, Part
from flow.algebra import z


def at(formula, frequencies, values=None):
    """A formula or a matrix of them on the unit circle, as [f, row, column]. z^(1/2) follows f past ±1/2."""
    matrix = sympy.Matrix([formula]) if not hasattr(formula, "shape") else formula
    points = [2j * np.pi * f for f in frequencies]
    numbers = {symbol: complex(value) for symbol, value in (values or {}).items()}
    found = [[_value(entry, point, numbers) for entry in matrix] for point in points]
    return np.reshape(found, (len(points), *matrix.shape))


def _value(x, log_z, numbers):
    if x.is_Symbol:
        return np.exp(log_z) if x == z else numbers[x]
    if x.is_Pow and x.base == z:
        return np.exp(log_z * float(x.exp))
    if x.is_Add or x.is_Mul:
        return (sum if x.is_Add else np.prod)([_value(part, log_z, numbers) for part in x.args])
    if x.is_Pow:
        return _value(x.base, log_z, numbers) ** _value(x.exp, log_z, numbers)
    return complex(x.xreplace(numbers))


def with_symbols(graph, chosen=lambda block, key: True, most=np.inf):
    """The graph with symbols for its coefficients other than 0 and 1, and the values that undo that."""
    values = {}

    def real(number):
        if number in (0, 1) or len(values) >= most:
            return number
        values[symbol := sympy.Symbol(f"c{len(values)}")] = float(number)
        return symbol

    def symbolic(number):
        return (
            real(number.real) + sympy.I * real(number.imag) if isinstance(number, complex) else real(number)
        )

    def changed(item):
        if isinstance(item, Diagram):
            parts = tuple(Part(changed(inner), sources) for inner, sources in item.parts)
            return Diagram(item.name, parts, item.outputs, item.labels)
        if not isinstance(item, Block) or isinstance(item, Chain):
            return item
        arrays = {
            key: array for key, array in item.coefficients().items() if chosen(item, key) and array.size
        }
        return item.replace(**{key: np.frompyfunc(symbolic, 1, 1)(array) for key, array in arrays.items()})

    return Graph._from(changed(graph._diagram)), values


def two_channel(h0, h1, f0, f1):
    """A round trip whose filters have the textbook's names."""
    bank = Graph()
    x, resample = bank.input("x"), Decimator(2) >> Interpolator(2)
    low = x >> FIR(h0, name="H₀(z)") >> resample >> FIR(f0, name="F₀(z)")
    high = x >> FIR(h1, name="H₁(z)") >> resample >> FIR(f1, name="F₁(z)")
    bank.output("y", low + high)
    return bank
