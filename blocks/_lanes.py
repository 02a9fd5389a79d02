"""Rearranging the lanes of vector wires."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import MAX_SIZE, Array, Equation, Linear, Shape, Terms, equation, whole


class _Rearranging(Block):
    lanewise, wants_lanes = False, True

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return True  # stated, since its equations depend on the width it is fed

    def _moves(self, inputs: Sequence[Shape], out_lane: ArrayLike, in_lane: ArrayLike) -> list[Equation]:
        return equation(Linear(Terms.of(inputs, self.shapes(inputs)[0], out_lane, 0, in_lane)))


class Select(_Rearranging):
    """Picks lanes; what `signal[lanes]` adds.

    Parameters
    ----------
    lanes : int, slice or sequence of int
        An int gives a scalar, and the others a vector. A sequence may reorder and repeat lanes.
    name : str, optional
    """

    def __init__(self, lanes: int | slice | Sequence[int] | Array, *, name: str | None = None) -> None:
        def index(value: object) -> int:
            return whole(value, "Select lane", -MAX_SIZE)

        self.lanes: int | slice | tuple[int, ...]
        if isinstance(lanes, slice):
            self.lanes = slice(*(k if k is None else index(k) for k in (lanes.start, lanes.stop, lanes.step)))
            if lanes.step == 0:
                raise ValueError("Select slice step must not be zero")
        elif isinstance(lanes, list | tuple | range | np.ndarray) and np.ndim(lanes):
            self.lanes = tuple(map(index, lanes))
            whole(len(self.lanes), "Select's number of lanes")
        else:
            self.lanes = index(lanes)
        super().__init__(name=name)

    def picked(self, width: int) -> Array:
        """The lane of an input of this `width` that each lane of the output is."""
        return self._picked(width) % width

    def _picked(self, width: int) -> Array:
        return np.arange(width)[self.lanes] if isinstance(self.lanes, slice) else np.ravel(self.lanes)

    def label(self) -> str:
        if isinstance(self.lanes, slice):
            bounds = (
                "" if k is None else str(k) for k in (self.lanes.start, self.lanes.stop, self.lanes.step)
            )
            return f"[{':'.join(bounds).removesuffix(':')}]"
        return f"[{self.lanes}]" if isinstance(self.lanes, int) else "select"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        width = None if isinstance(self.lanes, int) else max(len(self._picked(inputs[0].lanes)), 1)
        return (self._shape(width, inputs),)

    def check(self, inputs: Sequence[Shape]) -> None:
        (x,) = inputs
        picked = self._picked(x.lanes)
        if x.width is None or not len(picked) or picked.min() < -x.lanes or picked.max() >= x.lanes:
            raise ValueError(f"it picks lanes {self.lanes!r:.60}, which {x} does not have")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        picked = self.picked(inputs[0].lanes)
        return self._moves(inputs, np.arange(len(picked)), picked)

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block]:
        """Put each picked lane back in its place, adding those that were picked more than once."""
        lanes = inputs[0].lanes
        picked = self.picked(lanes)
        if (np.diff(picked) == 1).all():
            return [Pad(lanes, int(picked[0]))]
        if (np.diff(picked) % lanes == 1).all():
            return [Fold(lanes, int(picked[0]))]
        # Row r of the table holds each lane's r-th copy, or else the zero that is padded on.
        count, copies = len(picked), np.zeros(lanes, int)
        table = np.full((np.bincount(picked).max(), lanes), count)
        for position, lane in enumerate(picked):
            table[copies[lane], lane] = position
            copies[lane] += 1
        pad: list[Block] = [Pad(count + 1)] if (table == count).any() else []
        return [*pad, Select(table.ravel()), *([Fold(lanes)] if len(table) > 1 else [])]


class Fold(_Rearranging):
    """Time-aliases a frame to `size` lanes: lane j is added into lane (j + shift) mod size.

    Parameters
    ----------
    size : int
        Lanes of the output.
    shift : int
        The lane that lane 0 is added into.
    name : str, optional
    """

    def __init__(self, size: int, shift: int = 0, *, name: str | None = None) -> None:
        self.size = whole(size, "Fold size")
        self.shift = whole(shift, "Fold shift", -MAX_SIZE)
        super().__init__(name=name)

    def label(self) -> str:
        return f"fold to {self.size}"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(self.size, inputs),)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        lane = np.arange(inputs[0].lanes)
        return self._moves(inputs, (lane + self.shift) % self.size, lane)

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block]:
        return [Select((np.arange(inputs[0].lanes) + self.shift) % self.size)]


class Pad(_Rearranging):
    """Zero-pads a frame to `size` lanes, with `before` of the zeros in front.

    Parameters
    ----------
    size : int
        Lanes of the output.
    before : int
        Zeros in front of the frame.
    name : str, optional
    """

    def __init__(self, size: int, before: int = 0, *, name: str | None = None) -> None:
        self.size = whole(size, "Pad size")
        self.before = whole(before, "Pad before", 0, self.size - 1)
        super().__init__(name=name)

    def label(self) -> str:
        return f"pad to {self.size}"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(self.size, inputs),)

    def check(self, inputs: Sequence[Shape]) -> None:
        if self.before + inputs[0].lanes > self.size:
            raise ValueError(f"{inputs[0]} does not fit in {self.size} lanes; use a larger size, or Fold")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        lane = np.arange(inputs[0].lanes)
        return self._moves(inputs, lane + self.before, lane)

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block]:
        return [Select(slice(self.before, self.before + inputs[0].lanes))]


class Split(_Rearranging):
    """Cuts a vector into vectors or scalars.

    Of frames that lie side by side it cuts each one, or else, if its widths add up to all of them,
    parts them from each other.

    Parameters
    ----------
    widths : int or sequence of int
        The width of each output. An int n gives n scalars.
    name : str, optional
    """

    _parts_frames = True

    def __init__(self, widths: int | Sequence[int], *, name: str | None = None) -> None:
        self.widths: int | tuple[int, ...]
        self._pieces: tuple[int | None, ...]
        if isinstance(widths, list | tuple | range | np.ndarray):
            self.widths = tuple(whole(width, "Split width") for width in widths)
            self._pieces = self.widths
        else:
            self.widths = whole(widths, "Split's number of lanes", high=1 << 16)
            self._pieces = (None,) * self.widths
        self.outputs = whole(len(self._pieces), "Split's number of outputs")
        self.input_width = sum(width or 1 for width in self._pieces)
        super().__init__(name=name)

    def label(self) -> str:
        return "split"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return tuple(self._shape(width, inputs) for width in self._pieces)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        equations, start = [], 0
        for k, y in enumerate(self.shapes(inputs)):
            lane = np.arange(y.lanes)
            equations.append(
                Equation(Linear(Terms.of(inputs, y, lane, 0, start + lane)), ("x0",), (f"y{k}",))
            )
            start += y.lanes
        return equations


class Join(_Rearranging):
    """Lays `inputs` signals, scalars or vectors, side by side in one vector.

    Parameters
    ----------
    inputs : int
        The number of signals.
    name : str, optional
    """

    def __init__(self, inputs: int = 2, *, name: str | None = None) -> None:
        self.inputs = whole(inputs, "Join inputs")
        self.wants_lanes = False
        super().__init__(name=name)

    def label(self) -> str:
        return "join"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(sum(x.lanes for x in inputs), inputs),)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        (y,) = self.shapes(inputs)
        read = np.repeat(np.arange(self.inputs), [x.lanes for x in inputs])
        in_lane = np.concatenate([np.arange(x.lanes) for x in inputs])
        return equation(Linear(Terms.of(inputs, y, np.arange(y.lanes), 0, in_lane, read=read)), self.inputs)
