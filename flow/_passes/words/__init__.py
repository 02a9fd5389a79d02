"""Give each wire its word format, and run the quantized parts of a graph on whole numbers.

`lower_words` is the one pass that every back end runs. It records what it cannot make exact
as findings, which a stream words as warnings and an export in integers as refusals.
"""

from flow._passes.pipeline import Pipeline
from flow._passes.words.drift import guard_integrators
from flow._passes.words.lowering import lower_words

__all__ = ["WORDS", "lower_words"]

WORDS: Pipeline = [guard_integrators, lower_words]
"""What a back end with floating point runs before any rewrite."""
