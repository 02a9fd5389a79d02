"""How some numbers follow from a block's coefficients: one expression in real numbers, array by array."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _above(a: Array, b: Array) -> Array:
    """Return 1 where a is the greater and 0 where b is. A tie gives a half, the mean of the two slopes."""
    return np.asarray((np.sign(a - b) + 1) / 2)


DERIVATIVES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "pow": lambda y, a, b: (np.where(b == 0, 0, b * a ** (b - 1)), np.where(y == 0, 0, y * np.log(a))),
    "negative": lambda y, a: (-1,),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / np.cos(y),),
    "acos": lambda y, a: (-1 / np.sin(y),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "hypot": lambda y, a, b: (a / y, b / y),
    "abs": lambda y, a: (np.sign(a),),
    "minimum": lambda y, a, b: (_above(b, a), _above(a, b)),
    "maximum": lambda y, a, b: (_above(a, b), _above(b, a)),
    "floor": lambda y, a: (0,),
    "round": lambda y, a: (0,),
    "less": lambda y, a, b: (0, 0),
    "equal": lambda y, a, b: (0, 0),
    "where": lambda y, condition, a, b: (0, condition != 0, condition == 0),
}
"""Every function that a rule may use, named as in the Python array API standard.

Each is given with its derivative by each argument, in terms of its value y and its arguments.
"""


class Step(NamedTuple):
    """A `function`, applied elementwise to the numbers in the slots that each of its `arguments` lists."""

    function: str
    arguments: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Rule:
    """How some numbers, such as the weights of a sum, follow from a block's coefficients.

    It works on one growing row of real numbers, whose places are called slots. The row starts with the
    coefficients, each flattened, a complex number taking two slots. Then come the `constants`, and then the
    results of each of the `steps`. Result k of the rule is `signs[k]` times the number in slot `results[k]`.

    Attributes
    ----------
    sizes : dict
        How many slots each coefficient takes.
    constants : array
        The first is 0.
    steps : tuple
        Each has a `function`, named as in the Python array API standard, and for each of its
        `arguments` an array of slots. Truth is the number 1 or 0.
    results, signs : array
    """

    sizes: dict[str, int]
    constants: Array
    steps: tuple[Step, ...]
    results: Array
    signs: Array

    @property
    def zero(self) -> int:
        """The slot of the constant 0, which comes straight after the coefficients."""
        return sum(self.sizes.values())

    def evaluate(self, coefficients: Sequence[Any], library: Any = np) -> Any:
        """Work out the results, in any arithmetic.

        Parameters
        ----------
        coefficients : sequence of array
            The real numbers of each coefficient, flattened, in the order of `sizes`.
        library : namespace
            It supplies `asarray`, `concat` and the functions of the steps, for the type of those arrays.
        """
        row = library.concat([*coefficients, library.asarray(self.constants)])
        for function, arguments in self.steps:
            row = library.concat([row, getattr(library, function)(*map(row.__getitem__, arguments))])
        return row[self.results] * library.asarray(self.signs)

    def slopes(self, coefficients: Sequence[Array], direction: Sequence[Array]) -> Array:
        """Work out the exact derivative of the results, as the `coefficients` move in some `direction`."""
        row = np.concatenate([*coefficients, self.constants])
        slopes = np.concatenate([*direction, np.zeros_like(self.constants)])
        with np.errstate(all="ignore"):
            for function, arguments in self.steps:
                values = [row[slots] for slots in arguments]
                result = getattr(np, function)(*values)
                slope = np.zeros(len(result))
                for slots, partial in zip(arguments, DERIVATIVES[function](result, *values), strict=True):
                    # What does not move, or is not used, adds nothing even if the other factor is infinite.
                    slope += np.where((slopes[slots] == 0) | (partial == 0), 0, partial * slopes[slots])
                row, slopes = np.concatenate([row, result]), np.concatenate([slopes, slope])
        return np.asarray(slopes[self.results] * self.signs)

    def uses(self) -> dict[str, Array]:
        """Say of each real number of each coefficient whether any result depends on it."""
        used = np.zeros(self.zero, bool)
        for slots in self.results, *(slots for step in self.steps for slots in step.arguments):
            used[slots[slots < self.zero]] = True
        return dict(zip(self.sizes, np.split(used, np.cumsum([*self.sizes.values()])), strict=False))
