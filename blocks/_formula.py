"""A memoryless formula, read from text and written out for diagrams."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import model
from blocks._block import Block
from blocks._formula_text import placeholders, typeset
from blocks.model import FUNCTIONS, Array, Equation, Expression, Shape, common_lanes, equation, lanes_of

_LONGEST = 4000  # characters
_DEEPEST = 100  # nested operations, which keeps well clear of Python's limit on recursion
_MOST_INPUTS = 64
_LARGEST_WHOLE_EXPONENT = 99  # NumPy too multiplies complex numbers out up to here
_INPUT = re.compile(r"x(0|[1-9][0-9]{0,3})?")
# The keywords for constants whose own names are taken by the constructor's arguments.
_KEYWORDS = {"name": "name_", "formula": "formula_", "self": "self_"}
_NUMBERS = {"pi": np.pi, "inf": np.inf, "nan": np.nan}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
}
_CALLED = [name for name in FUNCTIONS if name not in _OPERATORS.values() and name != "gain"]
_ALSO_CONSTANTS = ("tan", "arctan", "log1p", "hypot")  # saved graphs may have constants of these names


class Formula(Block):
    """A function of the present samples, lane by lane. Arithmetic on signals makes these.

    Parameters
    ----------
    formula : str
        An expression as NumPy spells it, without the "np.". Its input is `x`, or its inputs are
        `x0`, `x1` and so on. The text is parsed and never run.
    name : str, optional
    **constants : number, or one per lane
        A value for each other name in the formula. `Stream.retune` can change them. For one that
        is called `name`, `formula` or `self`, add an underscore, as in `name_=`.

    Examples
    --------
    >>> Formula("10 * log10(maximum(x * x, least))", least=1e-12).label()
    '10·log₁₀(max(x², 10⁻¹²))'
    """

    linear = False

    def __init__(self, formula: str, *, name: str | None = None, **constants: ArrayLike) -> None:
        self._constants = {key: _constant(value, key) for key, value in sorted(constants.items())}
        tree, reader = _parsed(formula), _Reader(self._constants)
        self._expression, self._values = reader.read(tree), tuple(reader.values)
        self.inputs, self.formula = reader.count_inputs(), ast.unparse(tree)
        self.coefficient_lanes = common_lanes("a formula's constants", *map(lanes_of, self._values))
        super().__init__(name=name)

    def __getattr__(self, key: str) -> Array:
        if key not in self.__dict__.get("_constants", ()):
            raise AttributeError(f"a Formula has no attribute or constant {key!r}")
        return self._constants[key]

    def parameters(self) -> dict[str, Any]:
        return {"formula": self.formula, **self._constants}

    def label(self) -> str:
        return self._label_for([None] * self.inputs, "x")

    def _label_for(self, names: Sequence[str | None], letter: str) -> str:
        """Its label when its inputs have these `names`. The `letter` stands for those that have none."""
        inputs = [name or own for name, own in zip(names, placeholders(letter, self.inputs), strict=True)]
        values = [self.parameters()[key] for key in self._constants]
        values += self._values[len(values) :]
        return typeset(self._expression, inputs, values, list(self._constants))

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        is_complex = self._expression.is_complex([x.complex for x in inputs], self._values)
        return (Shape(super().shapes(inputs)[0].width, is_complex),)

    def check(self, inputs: Sequence[Shape]) -> None:
        super().check(inputs)
        self._expression.check([x.complex for x in inputs], self._values)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(model.Formula(self._expression, self._values), self.inputs)


def _constant(value: ArrayLike, key: str) -> Array:
    """Like `coefficients`, except that a formula has uses for infinities and NaN."""
    if _INPUT.fullmatch(key) or (key in _CALLED and key not in _ALSO_CONSTANTS) or key.startswith("_"):
        raise ValueError(f"a formula's constant cannot be called {key!r}; choose another name")
    return model.coefficients(value, f"the constant {key:.60} of a formula", (0, 1), finite=False)


def _parsed(formula: object) -> ast.expr:
    if not isinstance(formula, str):
        raise TypeError(
            f"a formula is text, such as 'tanh(2 * x)', not {formula!r:.60}; "
            "call a function of your own on a signal, or give it to Custom"
        )
    if len(formula) > _LONGEST:
        raise ValueError(f"a formula can have {_LONGEST:,} characters at most; split it into several")
    try:
        return ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"the formula {formula!r:.80} is not an expression such as 'tanh(2 * x)'") from None


def _number(node: ast.expr) -> complex | None:
    """The value of a number that is written out, with or without a minus sign."""
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    literal = node.operand if isinstance(node, ast.UnaryOp) and negated else node
    if not isinstance(literal, ast.Constant) or not isinstance(literal.value, int | float | complex):
        return None
    return -literal.value if negated else literal.value


class _Reader:
    """Turns Python's syntax tree into an `Expression` whose first parameters are the named constants."""

    def __init__(self, constants: Mapping[str, Array]) -> None:
        self.values = list(constants.values())
        self._constants = list(constants)
        self._names: set[str] = set()

    def read(self, node: ast.expr, depth: int = 0) -> Expression:
        if depth > _DEEPEST:
            raise ValueError(f"a formula can nest {_DEEPEST} operations at most; split it into several")
        if (number := _number(node)) is not None:
            return self._parameter(number)
        if isinstance(node, ast.Name):
            return self._leaf(node.id)
        function, operands = _application(node)
        if function == "power" and (exponent := _number(operands[1])) is not None:
            if exponent == 0.5:
                return Expression("sqrt", (self.read(operands[0], depth + 1),))
            if exponent in range(-_LARGEST_WHOLE_EXPONENT, _LARGEST_WHOLE_EXPONENT + 1):
                whole = Expression("integer", position=int(exponent.real))
                return Expression("power", (self.read(operands[0], depth + 1), whole))
        return Expression(function, tuple(self.read(operand, depth + 1) for operand in operands))

    def count_inputs(self) -> int:
        """The number of inputs, once all has been read."""
        if unused := [key for key in self._constants if key not in self._names]:
            raise ValueError(f"the formula does not use its constant {unused[0]!r:.60}")
        used = self._names.difference(self._constants, _NUMBERS)
        if not 0 < len(used) <= _MOST_INPUTS or used not in ({"x"}, {f"x{k}" for k in range(len(used))}):
            raise ValueError(
                f"a formula's input is x, or its inputs are x0, x1, ... up to x{_MOST_INPUTS - 1} with "
                f"none left out, but this one uses {', '.join(sorted(used)) or 'none':.80}"
            )
        return len(used)

    def _parameter(self, number: complex) -> Expression:
        self.values.append(model.coefficients(number, "a number in a formula", (0,), finite=False))
        return Expression("parameter", position=len(self.values) - 1)

    def _leaf(self, name: str) -> Expression:
        name = _KEYWORDS.get(name, name)
        self._names.add(name)
        if name in self._constants:
            return Expression("parameter", position=self._constants.index(name))
        if name in _NUMBERS:
            return self._parameter(_NUMBERS[name])
        if not _INPUT.fullmatch(name):
            raise ValueError(
                f"the formula uses {name!r:.60}, which has no value; give it one as {name:.60}=..., "
                "or call the input x, or the inputs x0, x1, ..."
            )
        return Expression("input", position=int(name[1:] or 0))


def _application(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """The function that a node applies, and its operands."""
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        return _OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _CALLED:
        function = node.func.id
        if node.keywords or len(node.args) != FUNCTIONS[function]:
            raise ValueError(f"{function} in a formula takes {FUNCTIONS[function]} argument(s), by position")
        return function, node.args
    shown = node.func if isinstance(node, ast.Call) else node
    flat = sum(1 for _ in ast.walk(shown)) <= _DEEPEST
    raise ValueError(
        f"a formula cannot hold {ast.unparse(shown) if flat else type(shown).__name__!r:.80}. It has "
        f"arithmetic, comparisons and {', '.join(_CALLED)}; for anything else write a Custom block"
    )
