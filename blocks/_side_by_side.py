"""Several frames on one wire, as a framer makes of a vector. Every block treats them one by one."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.model import Elementwise, Equation, Linear, LinearMap, OrderStatistic, Shape, Terms
from blocks.model._terms import check_size

if TYPE_CHECKING:
    from blocks._block import Block
    from blocks._contract import Method


class _Frames(Shape):
    """It equals the plain shape of the same width, so only blocks can tell the two apart."""

    frames: int = 1

    def __str__(self) -> str:
        return f"{self.frames} frames of width {self.lanes // self.frames}"


def side_by_side(frame: Shape, count: int) -> Shape:
    """The shape of `count` frames. A scalar from each makes an ordinary vector."""
    if count == 1 or frame.width is None:
        return frame if count == 1 else Shape(count, frame.complex)
    shape = _Frames(frame.width * count, frame.complex)
    shape.frames = count
    return shape


def frame_by_frame(name: str, method: Method) -> Method:
    """A block's `shapes`, `check` or `equations`, extended to inputs that hold several frames."""

    @functools.wraps(method)
    def extended(block: Block, inputs: Sequence[Shape]) -> Any:
        for x in inputs:
            if type(x) is _Frames:
                return _apply(name, method, block, inputs)
        return method(block, inputs)

    return extended


def _apply(name: str, method: Method, block: Block, inputs: Sequence[Shape]) -> Any:
    """Call the method called `name`, for inputs of which at least one holds several frames."""
    count, lanes = max((x.frames, x.lanes) for x in inputs)
    frame_lanes = lanes // count
    widths = {block.coefficient_lanes or 1, *(x.lanes for x in inputs)}
    parts_them = block._parts_frames and block.input_width == lanes
    lane_by_lane = widths <= {1, lanes} and _is_lanewise(block, inputs)
    if parts_them or block._takes_all_frames or lane_by_lane:
        result = method(block, [Shape(*x) for x in inputs])
        if name != "shapes":
            return result
        holds_frames = _aligned(result, frame_lanes) if parts_them else [y.width == lanes for y in result]
        return tuple(
            side_by_side(Shape(frame_lanes, y.complex), y.lanes // frame_lanes)
            if framed and y.frames == 1
            else y
            for y, framed in zip(result, holds_frames, strict=True)
        )

    def one_frame(x: Shape) -> Shape:
        if x.frames > 1:
            return Shape(x.lanes // x.frames, x.complex)
        has_scalar_for_each = x.lanes == count and count != frame_lanes
        return Shape(None, x.complex) if has_scalar_for_each else x  # else all frames share it

    frames = list(map(one_frame, inputs))
    if name == "shapes":
        return tuple(side_by_side(y, count) for y in method(block, frames))
    if name == "check":
        _check_frames(block, inputs, count)
        return method(block, frames)
    ports = {f"x{k}": x for k, x in enumerate(frames)}
    shared = {wire for wire, x in zip(ports, inputs, strict=True) if x == ports[wire]}
    ports |= {f"y{k}": y for k, y in enumerate(block.shapes(frames))}
    return _repeated(method(block, frames), ports, shared, count, block.rate)


def _is_lanewise(block: Block, inputs: Sequence[Shape]) -> bool:
    """Whether a block treats each lane alone. A user's is so by default, so its equations must agree."""
    if block._built_in or not block.lanewise:
        return block.lanewise
    plain = [Shape(*x) for x in inputs]
    try:
        equations = block.equations(plain)
    except ValueError:
        return False
    return all(
        op.lanewise([shapes[x] for x in reads], [shapes[y] for y in writes])
        for op, reads, writes, shapes in equations
    )


def _aligned(pieces: Sequence[Shape], frame_lanes: int) -> list[bool]:
    """For each of some consecutive pieces, whether it starts and ends between two frames."""
    ends = list(itertools.accumulate((piece.lanes for piece in pieces), initial=0))
    return [
        piece.width is not None and start % frame_lanes == 0 and end % frame_lanes == 0
        for piece, (start, end) in zip(pieces, itertools.pairwise(ends), strict=True)
    ]


def _check_frames(block: Block, inputs: Sequence[Shape], count: int) -> None:
    if {x.frames for x in inputs} - {1, count}:
        raise ValueError(f"it is fed {' and '.join(map(str, inputs))}; frame vectors of one width")
    x = inputs[0]
    if x.frames > 1 and block.input_width not in (None, x.lanes // count):
        raise ValueError(
            f"it takes a vector of width {block.input_width} but is fed {x}, each of which it would treat "
            f"alone; make it for width {x.lanes // count}, or part them with Split and then Join them"
        )


def _repeated(
    equations: list[Equation], ports: dict[str, Shape], shared: set[str], count: int, rate: Fraction
) -> list[Equation]:
    """The equations of one frame, written for wires that hold `count` unless they are `shared`."""
    frame = {wire: each.shapes.get(wire, ports["y0"]) for each in equations for wire in each.writes} | ports
    shapes = {wire: x if wire in shared else Shape(x.lanes * count, x.complex) for wire, x in frame.items()}
    result = []
    for op, reads, (y, *others), _ in equations:
        alike = all(frame[x].lanes == (1 if x in shared else frame[y].lanes) for x in reads)
        if isinstance(op, Elementwise) and alike:
            result.append(
                Equation(op.for_lanes(np.tile(np.arange(frame[y].lanes), count)), reads, (y,), shapes)
            )
        elif isinstance(op, LinearMap):
            terms = op.terms([frame[x] for x in reads], [frame[y]])
            for_all = Linear(_diagonal(terms, [x in shared for x in reads], count))
            result.append(Equation(for_all, reads, (y,), shapes))
        elif isinstance(op, OrderStatistic) and reads[0] not in shared:  # it works run by run already
            result.append(Equation(op, reads, (y,), shapes))
        elif isinstance(op, Elementwise) and not any(map(op.history, range(len(reads)))):
            result += _spread(op, reads, y, frame, shapes, count)
        elif others or (rate != 1 and not op.time_invariant):
            raise ValueError(
                f"its {type(op).__name__} cannot be repeated for each of {count} frames; "
                "part them with Split, and give each a block of its own"
            )
        else:
            result += _copies(Equation(op, reads, (y,)), frame, shapes, count)
    return result


def _diagonal(terms: Terms, shared: Sequence[bool], count: int) -> Terms:
    """The map of one frame, applied to each of `count`. An input that is `shared` holds only one."""
    check_size(len(terms.row) * count)
    (out,), which = terms.out_elements, np.arange(count)[:, None]
    size, copies = np.array(terms.in_elements), np.where(shared, 1, count)
    (phase, row), (index, column) = np.divmod(terms.row, out), np.divmod(terms.column, size[terms.read])
    return dataclasses.replace(
        terms,
        row=((phase * count + which) * out + row).ravel(),
        read=np.tile(terms.read, count),
        column=(
            (index * copies[terms.read] + which % copies[terms.read]) * size[terms.read] + column
        ).ravel(),
        weight=np.tile(terms.weight, count),
        out_elements=(out * count,),
        in_elements=tuple((size * copies).tolist()),
    )


def _spread(
    op: Elementwise,
    reads: Sequence[str],
    y: str,
    frame: Mapping[str, Shape],
    all_frames: Mapping[str, Shape],
    count: int,
) -> list[Equation]:
    """Give each input of a lane-wise operation the lanes of its output, and apply it to all frames."""
    lane, result = np.arange(all_frames[y].lanes), []
    which, place = np.divmod(lane, frame[y].lanes)
    given = {x: x if all_frames[x].lanes in (1, len(lane)) else f"{x} for {y}" for x in reads}
    for x, spread in given.items():
        if spread != x:
            shape = Shape(len(lane), frame[x].complex)
            taken = place if all_frames[x] == frame[x] else which  # a shared frame, or a scalar for each
            copying = Linear(Terms.of([all_frames[x]], shape, lane, 0, taken))
            result.append(Equation(copying, (x,), (spread,), {**all_frames, spread: shape}))
    return [*result, Equation(op.for_lanes(place), tuple(map(given.__getitem__, reads)), (y,), all_frames)]


def _copies(
    one: Equation, frame: Mapping[str, Shape], all_frames: Mapping[str, Shape], count: int
) -> list[Equation]:
    """Cut each frame out, give it an operation of its own, and lay the results side by side."""
    (y,), result = one.writes, []
    parts = tuple(f"{y}[{k}]" for k in range(count))
    for k, part in enumerate(parts):
        reads = {x: x if all_frames[x] == frame[x] else f"{x} for {part}" for x in one.reads}
        for x, piece in reads.items():
            if piece != x:
                lane = np.arange(frame[x].lanes)
                cut = Terms.of([all_frames[x]], frame[x], lane, 0, k * len(lane) + lane)
                result.append(Equation(Linear(cut), (x,), (piece,), {**all_frames, piece: frame[x]}))
        result.append(Equation(one.op, tuple(map(reads.__getitem__, one.reads)), (part,), {part: frame[y]}))
    lane = np.arange(all_frames[y].lanes)
    read, place = np.divmod(lane, frame[y].lanes)
    joined = Terms.of([frame[y]] * count, all_frames[y], lane, 0, place, read=read)
    return [*result, Equation(Linear(joined), parts, (y,), all_frames)]
