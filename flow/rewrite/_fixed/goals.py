"""Keeping the rounded coefficients of a design within the user's goals."""

from __future__ import annotations

from collections.abc import Sequence

from flow._errors import GraphError, quoted
from flow._fit.goal import Goal
from flow._ir.queries import reachable
from flow._wire.names import wire_named
from flow.rewrite._fixed.design import Design
from flow.rewrite._fixed.neighbors import Found, Neighbors
from flow.rewrite._fixed.words import CoefficientWord, Numbers, Plan, merged

_FIRST_TRIED = 6  # bits; shorter coefficients seldom meet a goal, and each length takes a search


class GoalKeeper:
    """Finds coefficients of at most `most` bits that meet the `goals`. Its `words` are those that matter."""

    def __init__(self, design: Design, goals: Sequence[Goal], most: int) -> None:
        net, self._most = design.net, most
        ends = [
            y
            for goal in goals
            for y in ([wire_named(net, goal.output)] if goal.output else net.outputs.values())
        ]
        before = reachable(ends, lambda wire: wire.source.inputs if wire.source else [])
        self.words = [
            word for word in design.coefficients if word.node.outputs[0] in before and word.node.item.linear
        ]
        self._found: dict[tuple[int, ...], Found] = {}
        if not goals:
            return
        dtype = complex if any(wire.shape.complex for wire in net.inputs.values()) else float
        self._neighbors = Neighbors(net, merged(word.exact_values() for word in self.words), goals, dtype)
        if not self.words and not (exact := self._neighbors.unrounded()).met:
            raise self._refusal(exact, None)

    def met(self, plan: Plan) -> tuple[Plan, Numbers]:
        """Return the plan with coefficients that are long enough to meet the goals, and their values."""
        if not self.words:
            return plan, {}
        lengths = [max(plan[word], min(_FIRST_TRIED, self._most)) for word in self.words]
        while not (found := self._search(tuple(lengths))).met:
            if not (exact := self._neighbors.unrounded()).met:
                raise self._refusal(exact, None)
            shortest = min(lengths)
            if shortest >= min(self._most, self.words[0].most):
                raise self._refusal(found, shortest)
            lengths = [max(bits, shortest + 1) for bits in lengths]
        return plan | dict(zip(self.words, lengths, strict=True)), found.numbers

    def _search(self, lengths: tuple[int, ...]) -> Found:
        if lengths not in self._found:
            steps = merged(map(CoefficientWord.steps, self.words, lengths))
            scales = merged(word.full_scales for word in self.words)
            self._found[lengths] = self._neighbors.words(steps, scales, until_met=True)
        return self._found[lengths]

    def _refusal(self, found: Found, bits: int | None) -> GraphError:
        names = [word.name for word in self.words]
        cause = "before any rounding; design the graph to meet it, as with flow.fit"
        if bits:
            cause = f"with {bits}-bit coefficients in {quoted(names)}; allow more bits, or relax the goal"
        return GraphError(
            f"cannot keep the {found.worst!r}: the best is {found.figure:.2f} dB {cause}", names
        )
