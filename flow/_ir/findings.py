"""What the passes find out about a graph, as data. Whoever runs them decides what to say."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import NamedTuple


class Kind(enum.Enum):
    """What is the matter with a block. The names in braces are those of a finding's figures."""

    NOT_WORDS = "it is given words and gives none, for a {reason}"
    UNROUNDED_LOOP = "it is in a feedback loop with no quantizer"
    OTHER_SCALE = "its step is not a power of two times the unit of its input"
    OTHER_UNIT = "it must read words in another unit than they have"
    UNLIMITED = "nothing keeps its words within their full scale"
    TOO_LONG = "it works on words that no type can hold, or on long words in floating point"
    TUNABLE_TOO_LONG = "it works in floating point since it is tunable, and its words have {bits} bits"
    OUTPUT_NEEDS_DOUBLE = "its words of {bits} bits reach an {output} that holds at {most}; a double would do"
    OUTPUT_TOO_LONG = (
        "its words of {bits} bits reach an {output} that holds at {most}, and no double would do"
    )
    DRIFT = "it is a comb that must cancel several {integrators} in floating point"


class Finding(NamedTuple):
    """Something of a `kind` that holds for the `block` of that name."""

    kind: Kind
    block: str
    figures: Mapping[str, object] = {}

    def worded(self, form: str) -> str:
        """Fill in a sentence that names the block and the figures in braces."""
        return form.format(block=self.block, **self.figures)
