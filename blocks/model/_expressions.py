"""A memoryless formula as a tree."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.model._checks import Array

_ARGUMENTS = {
    1: "negative logical_not exp log log2 log10 log1p sqrt sin cos tan arctan tanh "
    "sign floor round abs angle real imag conj",
    2: "add subtract multiply divide remainder power minimum maximum arctan2 hypot gain "
    "less less_equal greater greater_equal equal not_equal logical_and logical_or",
    3: "clip where",
}
FUNCTIONS: Mapping[str, int] = {name: count for count, names in _ARGUMENTS.items() for name in names.split()}
"""The functions of an `Expression`, and how many arguments each takes."""

_REAL_ONLY = ("floor", "arctan2", "hypot", "remainder")
_REAL_VALUED = {
    *_REAL_ONLY,
    *("abs", "angle", "real", "imag", "logical_and", "logical_or", "logical_not"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
}


class Expression(NamedTuple):
    """NumPy's `function` of some `arguments`, or a leaf.

    Truth is the number 1 or 0. The one function that NumPy lacks is "gain", a product in which a
    first argument of zero blocks a NaN or an infinity, as the weights of a sum do.

    Attributes
    ----------
    function : str
        One of `FUNCTIONS`, or else the kind of leaf: "input", "parameter" or "integer".
    arguments : tuple of Expression
    position : int
        Which input or parameter a leaf is, or the integer itself.
    """

    function: str
    arguments: tuple[Expression, ...] = ()
    position: int = 0

    def walk(self) -> Iterator[Expression]:
        """Every part of the tree, each after its arguments."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    def substituted(self, leaf: Callable[[Expression], Expression]) -> Expression:
        """The tree with each of its leaves replaced by `leaf` of it."""
        if not self.arguments:
            return leaf(self)
        return Expression(self.function, tuple(argument.substituted(leaf) for argument in self.arguments))

    def is_complex(self, inputs: Sequence[bool], parameters: Sequence[Array]) -> bool:
        """Whether its value is complex, given which `inputs` are and the values of the `parameters`."""
        if self.function == "input":
            return inputs[self.position]
        if self.function == "parameter":
            return bool(np.iscomplexobj(parameters[self.position]))
        values = self.arguments[1:] if self.function == "where" else self.arguments
        return self.function not in _REAL_VALUED and any(v.is_complex(inputs, parameters) for v in values)

    def check(self, inputs: Sequence[bool], parameters: Sequence[Array]) -> None:
        """Raise ValueError if complex `inputs` or `parameters` reach a function that takes only reals."""
        for function, arguments, _ in self.walk():
            if function in _REAL_ONLY and any(value.is_complex(inputs, parameters) for value in arguments):
                raise ValueError(
                    f"{function} takes real numbers but is given complex ones; "
                    "take np.real, np.imag or np.abs first"
                )

    def evaluate(self, inputs: Sequence[ArrayLike], parameters: Sequence[Array]) -> Array:
        """Its value by NumPy, for `inputs` and `parameters` that broadcast against each other."""
        if not self.arguments:
            leaves: dict[str, Sequence[Any]] = {"input": inputs, "parameter": parameters}
            leaf = leaves[self.function][self.position] if self.function in leaves else self.position
            return np.asarray(np.asarray(leaf) * 1.0 if not np.iscomplexobj(leaf) else leaf)
        values = [argument.evaluate(inputs, parameters) for argument in self.arguments]
        with np.errstate(all="ignore"):
            if self.function == "gain":
                return np.where(values[0] == 0, 0, values[0] * values[1])
            result = np.asarray(getattr(np, self.function)(*values))
        return result.astype(float) if result.dtype.kind == "b" else result
