"""A block of your own, from one numba function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import MAX_DELAY, Array, Equation, Function, Shape, coefficients, lanes_of, whole

_MOST_PORTS = 64  # each is an argument or a result of the user's function


class Custom(Block):
    """A block defined by a function that numba compiles. It runs in loops like any other.

    The function is called once per sample and lane as ``step(x, state, params)`` and returns the
    output. With several inputs it takes them in turn, and with several outputs returns a tuple.
    With `width` it works on whole frames instead: ``step(x, y, state, params)`` reads the array
    `x` and fills the array `y`. Indexing is checked; an exception stops the stream with an error.

    Parameters
    ----------
    step : function
        Plain or already decorated with `numba.njit`.
    state : int or sequence
        That many zeros, or the initial values. Held in double precision, per lane.
    params : sequence, or one per lane
        Passed as a read-only array. With shape (lanes, values), each lane is given its own row,
        and a function of whole frames all the rows. New values compile nothing.
    inputs, outputs : int
        Numbers of ports.
    feedthrough : bool or (outputs, inputs) array of bool
        Whether an output uses the present input. If not, the block can close a loop unaided;
        `step` then runs once more per sample, on a copy of the state, to get the output first.
    width : int, optional
        Lanes of each output, for a function of whole frames.
    complex : bool, optional
        Whether outputs are complex. By default they are if an input or parameter is.
    memory : int, optional
        How many samples after which the state has forgotten an input, if it does. This lets
        `flush` and parallel runs treat the block as finite.
    name : str, optional

    Examples
    --------
    >>> def peak(x, state, params):
    ...     state[0] = max(abs(x), params[0] * state[0])
    ...     return state[0]
    >>> Custom(peak, state=1, params=[0.99]).outputs
    1
    """

    linear = False
    _takes_all_frames = True

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        state: int | ArrayLike = 0,
        params: ArrayLike = (),
        inputs: int = 1,
        outputs: int = 1,
        feedthrough: bool | ArrayLike = True,
        width: int | None = None,
        complex: bool | None = None,
        memory: int | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(step):
            raise TypeError(f"Custom needs a function step(x, state, params), not {step!r}")
        self.step = step
        if isinstance(state, int | np.integer):
            state = np.zeros(whole(state, "Custom state", 0))
        self.state = _values(state, "Custom state", (1,))
        self.params = _values(params, "Custom params", (1, 2))
        self.coefficient_lanes = lanes_of(self.params, 1) if width is None else None
        self.inputs = whole(inputs, "Custom inputs", 1, _MOST_PORTS)
        self.outputs = whole(outputs, "Custom outputs", 1, _MOST_PORTS)
        try:
            self._direct = np.broadcast_to(np.array(feedthrough, bool), (self.outputs, self.inputs))
        except ValueError:
            raise ValueError("Custom feedthrough must be a bool, or one per (output, input)") from None
        self.width = None if width is None else whole(width, "Custom width")
        self.complex = None if complex is None else bool(complex)
        self.memory = None if memory is None else whole(memory, "Custom memory", 0, MAX_DELAY)
        self.lanewise = width is None
        self.makes_complex = "c" in (self.state.dtype.kind, self.params.dtype.kind)
        super().__init__(name=name)

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return bool(self._direct[output, input])

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"feedthrough": True if self._direct.all() else self._direct}

    def label(self) -> str:
        return str(getattr(self.step, "__name__", "custom"))

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        width, inferred = super().shapes(inputs)[0]
        return (
            Shape(self.width or width, inferred if self.complex is None else self.complex),
        ) * self.outputs

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        reads = tuple(f"x{i}" for i in range(self.inputs))
        writes = (*(f"y{i}" for i in range(self.outputs)), "state")
        op = Function(self.step, self.state, self.params, self._direct, self.width is not None, self.memory)
        return [Equation(op, reads, writes, {"state": op.state_shape(self.shapes(inputs)[0])})]


def _values(values: ArrayLike, what: str, dimensions: tuple[int, ...]) -> Array:
    return coefficients(np.atleast_1d(values), what, dimensions) if np.size(values) else np.zeros(0)
