"""The mean, the extremes and the median of a vector's lanes."""

from __future__ import annotations

from collections.abc import Sequence

from blocks._block import Block
from blocks.model import Equation, OrderStatistic, Shape, Term, WeightedSum, equation

_KINDS = ("mean", "max", "min", "median")


class LaneStatistic(Block):
    """One number from all the lanes of each sample; what `np.max(x, axis=-1)` and its like add.

    As in NumPy, a NaN in any lane gives NaN.

    Parameters
    ----------
    kind : {"mean", "max", "min", "median"}
        Only the mean is linear, and only the mean takes complex numbers.
    name : str, optional

    Examples
    --------
    >>> from blocks import Framer
    >>> from flow import Graph
    >>> Graph.of(Framer(3, 1) >> LaneStatistic("median")).run([1, 1, 9, 1, 1]).tolist()
    [0.0, 1.0, 1.0, 1.0, 1.0]
    """

    lanewise, wants_lanes = False, True

    def __init__(self, kind: str, *, name: str | None = None) -> None:
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(f"LaneStatistic kind must be one of {list(_KINDS)}, not {kind!r:.60}")
        self.kind = kind
        super().__init__(name=name)

    def label(self) -> str:
        return self.kind

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (Shape(None, self.kind == "mean" and inputs[0].complex),)

    def check(self, inputs: Sequence[Shape]) -> None:
        (x,) = inputs
        if x.width is None:
            raise ValueError(
                f"it takes the {self.kind} across lanes but is fed {x}; "
                f"for a running {self.kind} over n samples put Framer(n, 1) before it"
            )
        if x.complex and self.kind != "mean":
            raise ValueError(f"complex numbers have no {self.kind}; take np.abs or np.real first")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        size = inputs[0].lanes
        if self.kind == "mean":
            return equation(WeightedSum([Term(0, 0, 1 / size)], tunable=False))
        if self.kind == "median" and size % 2 == 0:
            middle = {"middle": Shape(2)}
            return [
                Equation(OrderStatistic(size, [size // 2 - 1, size // 2]), ("x0",), ("middle",), middle),
                Equation(WeightedSum([Term(0, 0, 0.5)], tunable=False), ("middle",), ("y0",), middle),
            ]
        return equation(OrderStatistic(size, [{"min": 0, "median": size // 2, "max": size - 1}[self.kind]]))
