"""Follow a block's coefficients through its equations, to learn how each weight is made from them."""

from blocks.model._tracing.rule import Rule
from blocks.model._tracing.tape import Tape, UntraceableError
from blocks.model._tracing.traced import Traced, as_array, may_be_nonzero

__all__ = ["Rule", "Tape", "Traced", "UntraceableError", "as_array", "may_be_nonzero"]
