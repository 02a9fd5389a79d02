"""A block of your own, from one numba function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks._checks import MAX_DELAY, Array, coefficients, whole
from blocks._native.step import Kernel
from blocks._native.user import Call, user_kernel
from blocks._ops import Equation, Op
from blocks._terms import Shape

Function = TypeVar("Function", bound=Callable[..., Any])

REGISTERED: dict[str, Callable[..., Any]] = {}
"""The step functions that a saved graph may name."""


def register(function: Function, name: str | None = None) -> Function:
    """Let saved graphs refer to a `Custom` block's function by name. Usable as a decorator."""
    REGISTERED[name or function.__name__] = function
    return function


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
    params : sequence
        Passed as a read-only array. New values compile nothing.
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

    Examples
    --------
    >>> def peak(x, state, params):
    ...     state[0] = max(abs(x), params[0] * state[0])
    ...     return state[0]
    >>> Custom(peak, state=1, params=[0.99]).outputs
    1
    """

    linear = False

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
        self.state, self.params = _values(state, "Custom state"), _values(params, "Custom params")
        self.inputs, self.outputs = (
            whole(inputs, "Custom inputs", 1, 64),
            whole(outputs, "Custom outputs", 1, 64),
        )
        try:
            self._direct = np.broadcast_to(np.array(feedthrough, bool), (self.outputs, self.inputs))
        except ValueError:
            raise ValueError("Custom feedthrough must be a bool, or one per (output, input)") from None
        self.width = None if width is None else whole(width, "Custom width")
        self.complex = None if complex is None else bool(complex)
        self.memory = None if memory is None else whole(memory, "Custom memory", 0, MAX_DELAY)
        self._lanewise = width is None
        self._complex = "c" in (self.state.dtype.kind, self.params.dtype.kind)
        super().__init__(name=name)

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return bool(self._direct[output, input])

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"feedthrough": True if self._direct.all() else self._direct}

    def _label(self) -> str:
        return str(getattr(self.step, "__name__", "custom"))

    def _shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        width, inferred = super()._shapes(inputs)[0]
        return (
            Shape(self.width or width, inferred if self.complex is None else self.complex),
        ) * self.outputs

    def _equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        y = self._shapes(inputs)[0]
        copies = y.lanes if self.width is None else 1
        state = Shape(max(copies * len(self.state), 1), y.complex or self.state.dtype.kind == "c")
        reads = tuple(f"x{i}" for i in range(self.inputs))
        writes = (*(f"y{i}" for i in range(self.outputs)), "state")
        call = Call(self.step, tuple(inputs), y, self.outputs, self.width is not None, state.complex)
        return [Equation(_Stepped(self, call), reads, writes, {"state": state})]


def _values(values: ArrayLike, what: str) -> Array:
    return coefficients(np.atleast_1d(values), what, (1,)) if np.size(values) else np.zeros(0)


@dataclass(eq=False)
class _Stepped(Op):
    block: Custom
    call: Call

    def reach(self, read: int) -> int | None:
        return self.block.memory if len(self.block.state) else 0

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        return user_kernel(self.call, self.block.state, self.block.params, real)

    def stepwise(self) -> list[tuple[Op, list[int], int]] | None:
        direct = self.block._direct
        if direct.all():
            return None
        part = functools.partial(_Stepped, self.block)
        needs = [np.flatnonzero(row).tolist() for row in direct]
        peeks: list[tuple[Op, list[int], int]] = [
            (part(self.call._replace(given=tuple(reads), wanted=(k,))), reads, k)
            for k, reads in enumerate(needs)
        ]
        update = part(self.call._replace(wanted=(), waits=len(needs)))
        return [*peeks, (update, list(range(self.block.inputs)), len(needs))]

    def fault(self, code: int) -> str:
        return f"{self.block._label()}() raised an exception, or indexed outside an array"
