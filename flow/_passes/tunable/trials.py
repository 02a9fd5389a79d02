"""Build a block again with random coefficients, which is all that is left where it cannot be traced."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array

MILD = (0.1, 0.4)
"""A range of coefficients that nearly every block accepts, and in which none drops a term."""

_RANGES = [MILD, (0.5, 1), (1, 4), (1e3, 1e6), (1e-9, 1e-6)]  # with either sign, to meet limits and branches


class Trial(NamedTuple):
    """A `block`, and the coefficients that its constructor was `given`."""

    block: Block
    given: dict[str, Array]


def trial(block: Block, low: float, high: float, seed: int = 0) -> Trial | None:
    """Give the block coefficients between `low` and `high`. Return None if it will not take them."""
    rng, given = np.random.default_rng(seed), {}
    for key, values in block.coefficients().items():
        real, imaginary = rng.uniform(low, high, (2, *values.shape))
        given[key] = np.asarray(real + 1j * imaginary if values.dtype.kind == "c" else real)
    try:
        with np.errstate(all="ignore"):
            new = block.replace(**given)
    except Exception:  # a user's constructor may refuse them in any way
        return None
    kept = {key: (values.shape, values.dtype) for key, values in new.coefficients().items()}
    return Trial(new, given) if kept == {key: (x.shape, x.dtype) for key, x in given.items()} else None


def trials(block: Block) -> Iterator[Trial]:
    """Yield the block with coefficients of each size and sign that it takes."""
    for seed, (low, high) in enumerate(_RANGES):
        for found in trial(block, low, high, seed), trial(block, -high, -low, seed):
            if found is not None:
                yield found


def alters_coefficients(block: Block) -> bool:
    """Say whether the constructor is seen to keep other coefficients than it is given, as by scaling them."""
    return any(
        not np.array_equal(values, given[key])
        for new, given in trials(block)
        for key, values in new.coefficients().items()
    )


def steady_attributes(block: Block) -> dict[str, Any]:
    """Return the attributes that no trial changes, such as a length that the constructor worked out."""
    others = [found.block for found in trials(block)]
    return {
        key: value
        for key, value in vars(block).items()
        if others and all(has_attributes(other, {key: value}) for other in others)
    }


def has_attributes(block: Block, attributes: Mapping[str, Any]) -> bool:
    """Say whether the constructor has given a block all these attributes, with these values."""
    own = vars(block)
    try:
        return all(key in own and np.array_equal(own[key], value) for key, value in attributes.items())
    except Exception:  # some things cannot be compared, such as dicts of arrays
        return False
