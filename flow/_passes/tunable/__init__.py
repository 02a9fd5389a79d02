"""How a block's weights follow from its coefficients, and the form in which a tunable block runs."""

from flow._passes.tunable.choice import tunable_blocks, why_not_tunable
from flow._passes.tunable.form import Tunable

__all__ = ["Tunable", "tunable_blocks", "why_not_tunable"]
