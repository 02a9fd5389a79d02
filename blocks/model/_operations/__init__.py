"""The few operations that every block's equations are written in.

An operation reads and writes wires. Its memory is the recent past of the wires it reads, so
the whole state of a graph is a few past samples of some of its wires.
"""

from blocks.model._operations.base import (
    NEVER,
    Elementwise,
    Equation,
    Op,
    Restated,
    Role,
    Samples,
    Work,
    equation,
)
from blocks.model._operations.function import Function
from blocks.model._operations.interpolation import Interpolation, MovingTap
from blocks.model._operations.linear import Linear, LinearMap, Term, WeightedSum
from blocks.model._operations.memoryless import Formula, Rounding, Table, any_order, is_any_order
from blocks.model._operations.order import OrderStatistic
from blocks.model._operations.sinusoids import Carrier, Transform

OPERATIONS = (
    WeightedSum,
    Linear,
    Formula,
    Rounding,
    Table,
    OrderStatistic,
    Transform,
    Carrier,
    Interpolation,
    MovingTap,
    Function,
)
"""Every operation that a block's equations may use."""

__all__ = [
    "NEVER",
    "OPERATIONS",
    "Carrier",
    "Elementwise",
    "Equation",
    "Formula",
    "Function",
    "Interpolation",
    "Linear",
    "LinearMap",
    "MovingTap",
    "Op",
    "OrderStatistic",
    "Restated",
    "Role",
    "Rounding",
    "Samples",
    "Table",
    "Term",
    "Transform",
    "WeightedSum",
    "Work",
    "any_order",
    "equation",
    "is_any_order",
]
