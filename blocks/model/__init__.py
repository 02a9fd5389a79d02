"""What blocks are described with: shapes, parameter checks and a few operations, all plain data."""

from blocks.model._checks import (
    MAX_DELAY,
    MAX_SIZE,
    Array,
    coefficients,
    common_lanes,
    lanes_of,
    sample_rate,
    short,
    whole,
)
from blocks.model._cures import cure_for_target, with_cures
from blocks.model._equations import resampled, weighted_sum
from blocks.model._expressions import FUNCTIONS, Expression
from blocks.model._format import (
    BOUND_MARGIN,
    DOUBLE_BOUND,
    INT64_BOUND,
    NO_INTEGER_FORM,
    Format,
    NotWordsError,
    longest_like,
    lowest_bits,
)
from blocks.model._operations import (
    NEVER,
    Carrier,
    Elementwise,
    Equation,
    Formula,
    Function,
    Interpolation,
    Linear,
    LinearMap,
    MovingTap,
    Op,
    OrderStatistic,
    Restated,
    Role,
    Rounding,
    Samples,
    Table,
    Term,
    Transform,
    WeightedSum,
    Work,
    any_order,
    equation,
    is_any_order,
)
from blocks.model._printing import printable
from blocks.model._registry import registered
from blocks.model._symbols import (
    ELEMENTARY,
    asking_for_values,
    exactly,
    is_complex,
    is_expression,
    real_and_imaginary,
    replacements_of,
)
from blocks.model._terms import Pattern, Shape, Terms, by_pattern, ranges
from blocks.model._tracing import Rule, Tape, Traced, UntraceableError, as_array

__all__ = [
    "FUNCTIONS",
    "MAX_DELAY",
    "MAX_SIZE",
    "Array",
    "Carrier",
    "Equation",
    "Expression",
    "Formula",
    "Function",
    "Interpolation",
    "Linear",
    "MovingTap",
    "Op",
    "OrderStatistic",
    "Pattern",
    "Rounding",
    "Shape",
    "Table",
    "Term",
    "Terms",
    "Transform",
    "WeightedSum",
    "by_pattern",
    "coefficients",
    "common_lanes",
    "equation",
    "lanes_of",
    "printable",
    "ranges",
    "registered",
    "resampled",
    "sample_rate",
    "short",
    "weighted_sum",
    "whole",
]

# What the library's other packages need from this one. The reference lists these apart.
# Those that are not in `__all__` may change from one release to the next.
INTERNAL = (
    # Operations
    *("NEVER", "Elementwise", "LinearMap", "Role", "Samples", "Work", "any_order", "is_any_order"),
    # Words
    *("BOUND_MARGIN", "DOUBLE_BOUND", "INT64_BOUND", "NO_INTEGER_FORM", "lowest_bits"),
    *("Format", "NotWordsError", "Restated", "longest_like"),
    # The rule from coefficients to weights
    *("Rule", "Tape", "Traced", "UntraceableError", "as_array"),
    # Symbols and exact numbers
    *("ELEMENTARY", "asking_for_values", "replacements_of", "exactly"),
    *("is_complex", "is_expression", "real_and_imaginary"),
    # Helpers
    *("Pattern", "by_pattern", "printable", "ranges", "cure_for_target", "with_cures"),
)
