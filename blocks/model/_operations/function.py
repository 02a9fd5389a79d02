"""The operation that calls a user's own code."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np

from blocks.model._checks import MAX_DELAY, Array, coefficients, whole
from blocks.model._format import NO_INTEGER_FORM, Format, NotWordsError
from blocks.model._operations.base import Op, Role, Samples, check_lanes, check_one_rate
from blocks.model._terms import Shape


@dataclass(eq=False)
class Function(Op):
    """A user's `step` function, in the sense of `Custom`. It writes its outputs and then "state".

    Attributes
    ----------
    initial, parameters : array
        The state at the start, and the `params`.
    direct : array of bool
        For each (output, input), whether it is feedthrough.
    frames : bool
        Whether it takes whole frames rather than one lane at a time.
    memory : int or None
        As for `Custom`.
    """

    step: Callable[..., Any]
    initial: Array
    parameters: Array
    direct: Array
    frames: bool
    memory: int | None

    linear = False

    @property
    def time_invariant(self) -> bool:
        return not len(self.initial)  # a state may be a clock

    @property
    def period(self) -> int:
        return 1  # it is given no clock, so whatever it counts is a part of its state

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return not self.frames

    def role(self, read: int) -> Role:
        return Role.SIGNAL

    def lead(self, read: int) -> int:
        return 0  # the state takes in every input at once, even if the outputs do not

    def history(self, read: int) -> int:
        return 0

    def reach(self, read: int) -> int | None:
        return self.memory if len(self.initial) else 0

    def feedthrough(self, read: int, write: int) -> bool:
        return write == len(self.direct) or bool(self.direct[write, read])

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> None:
        return None

    def state_shape(self, output: Shape) -> Shape:
        """The shape of the wire "state", if each of the others that it writes has the shape `output`."""
        copies = 1 if self.frames else output.lanes
        return Shape(max(copies * len(self.initial), 1), output.complex or np.iscomplexobj(self.initial))

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(NO_INTEGER_FORM)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        if not callable(self.step):
            raise ValueError(f"its step must be a function, not {self.step!r:.60}")
        if not reads or len(set(writes[:-1])) != 1:
            raise ValueError('it must read at least one wire, and write some of one shape and then "state"')
        if writes[-1] != self.state_shape(writes[0]):
            raise ValueError(f'the last wire that it writes must be "state", {self.state_shape(writes[0])!r}')
        initial = _numbers(self.initial, "its initial state", (1,))
        parameters = _numbers(self.parameters, "its parameters", (1, 2))
        if not self.frames:
            rows = len(parameters) if parameters.ndim == 2 else 1
            check_lanes([rows, *(x.lanes for x in reads)], writes[0].lanes)
        direct = np.broadcast_to(np.asarray(self.direct, bool), (len(writes) - 1, len(reads)))
        memory = None if self.memory is None else whole(self.memory, "its memory", 0, MAX_DELAY)
        return dataclasses.replace(self, initial=initial, parameters=parameters, direct=direct, memory=memory)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        results = [np.zeros((len(times), y.shape.lanes), y.values.dtype) for y in outputs]
        copies, size = 1 if self.frames else outputs[0].shape.lanes, len(self.initial)
        state = outputs[-1].at(times[:1] - 1).ravel()[: copies * size]
        given = [x.at(times) for x in inputs]
        for t, time in enumerate(times):
            if time == 0:
                state[:] = np.tile(self.initial, copies)
            xs, ys = [x[t] for x in given], [y[t] for y in results[:-1]]
            if self.frames:
                frames = [x if wire.shape.width else x[0] for x, wire in zip(xs, inputs, strict=True)]
                self.step(*frames, *ys, state, self.parameters)
            else:
                self._step_lanes(xs, ys, state.reshape(copies, size))
            results[-1][t, : len(state)] = state
        return results

    def _step_lanes(self, xs: Sequence[Array], ys: Sequence[Array], states: Array) -> None:
        rows = np.atleast_2d(self.parameters)
        for lane, state in enumerate(states):
            result = self.step(*(x[lane % len(x)] for x in xs), state, rows[lane % len(rows)])
            for y, value in zip(ys, result if len(ys) > 1 else [result], strict=True):
                y[lane] = value


def _numbers(values: Any, what: str, dimensions: tuple[int, ...]) -> Array:
    """Return checked coefficients, of which there may be none."""
    return coefficients(values, what, dimensions) if np.size(values) else np.zeros(0)
