"""The dial of a linear block, which holds the weights of its terms."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Equation,
    Shape,
    Terms,
)
from flow._ir.fused import Tuned
from flow._passes.tunable.base import Line, Values, flat_values


class Weights(Line):
    """A linear block. Its terms are those that it has with random coefficients, so none is missing."""

    def __init__(self, name: str, block: Block, reads: Sequence[Shape], closes_loop: bool) -> None:
        super().__init__(name, block, reads)
        probe, other = (scrambled(block, seed) for seed in range(2))
        self._maps = self._terms(probe)
        self._make_room(sum(len(terms.row) for _, terms in self._maps))
        self._weights[:] = self.worked_out(block)
        first, kept_zero = 0, []
        for equation, terms in self._maps:
            ages = terms.row // terms.out_elements[0] * np.take(terms.down, terms.read)
            now = ages == terms.column // np.take(terms.in_elements, terms.read) * terms.up
            used = terms.read[now & (self._weights[first:][: len(now)] != 0)]
            late = [closes_loop and read not in used for read in range(len(terms.down))]
            kept_zero.append(first + np.flatnonzero(now & np.take(late, terms.read)))
            self.equations.append(equation._replace(op=Tuned(terms, self._control, first, late)))
            first += len(now)
        self._kept_zero = np.concatenate(kept_zero)
        self._find_copies(probe, other)

    def _terms(self, block: Block) -> list[tuple[Equation, Terms]]:
        known = {f"x{k}": shape for k, shape in enumerate(self.reads)}
        known |= {f"y{k}": shape for k, shape in enumerate(block.shapes(self.reads))}
        maps = []
        for equation in block.equations(self.reads):
            for wire in (*equation.reads, *equation.writes):
                known.setdefault(wire, equation.shapes.get(wire, known["y0"]))
            terms = equation.op.terms([known[wire] for wire in equation.reads], [known[equation.writes[0]]])
            assert terms is not None
            maps.append((equation, terms.merged()))
        return maps

    def worked_out(self, block: Block) -> Array | None:
        """A block's weights in the order of our terms, or None if it has others."""
        maps, weights = self._terms(block), []
        if [equation.writes for equation, _ in maps] != [equation.writes for equation, _ in self._maps]:
            return None
        for (ours, mine), (theirs, terms) in zip(self._maps, maps, strict=True):
            terms = terms.select(terms.weight != 0)
            read = np.array([ours.reads.index(wire) if wire in ours.reads else -1 for wire in theirs.reads])
            # A complex number sorts by its real part first, which makes it a key with two fields.
            keys, wanted = (
                (t.row * len(mine.down) + r) + 1j * t.column
                for t, r in ((mine, mine.read), (terms, read[terms.read]))
            )
            place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            if (keys[place] != wanted).any() or (read[terms.read] < 0).any():
                return None
            weights.append(np.bincount(place, terms.weight, len(keys)))
        return np.concatenate(weights)

    def _find_copies(self, probe: Block, other: Block) -> None:
        """See whether each weight is a constant or ± one coefficient, given that those `_held` are 1."""
        first, second = (flat_values(block.coefficients()) for block in (probe, other))
        weights, others = self.worked_out(probe), self.worked_out(other)
        self._copies: tuple[Array, Array] | None = None
        self._held = np.flatnonzero(first == second)[:-1]
        if weights is not None and others is not None and probe is not self.block:
            order = np.argsort(first)
            source = order[np.searchsorted(first[order], np.abs(weights)).clip(max=len(first) - 1)]
            source[weights == others] = -1
            factor = np.where(weights == others, weights, np.sign(weights))
            if (first[source] * factor == weights).all() and (second[source] * factor == others).all():
                self._copies = source, factor

    def setting(self, values: Values) -> Any:
        numbers = flat_values(values)
        weights: Array | None
        if self._copies and (not len(self._held) or set(numbers[self._held].tolist()) == {1}):
            weights = numbers[self._copies[0]] * self._copies[1]
        else:
            weights = self.worked_out(self.block.replace(**values))
        return (
            None if weights is None or (len(self._kept_zero) and weights[self._kept_zero].any()) else weights
        )


def scrambled(block: Block, seed: int) -> Block:
    """The block with positive random coefficients; itself if it takes no such."""
    rng = np.random.default_rng(seed)

    def like(values: Array) -> Array:
        real, imaginary = rng.uniform(0.1, 0.4, (2, *np.shape(values)))
        return np.asarray(real + 1j * imaginary if np.iscomplexobj(values) else real)

    with contextlib.suppress(ValueError):
        probe = block.rounded(like)  # this leaves the 1 that leads a denominator
        if type(probe) is type(block) and probe is not None:
            return probe
        return block.replace(**{key: like(values) for key, values in block.coefficients().items()})
    return block
