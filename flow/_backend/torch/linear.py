"""A sparse periodic matrix as tensor operations: whichever of three forms a model of their costs prefers.

Each form first cuts the wires that it reads into rows of one period, and lays those side by side. The map
is then a filter along the rows, from those *channels* to the numbers that a period writes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from blocks.model import Array, Op, Terms, Traced
from flow._backend.torch.run import Builder, Port, Run, Step, ceiling, cut, exporting, is_known, joined, span
from flow._ir.net import Node, matrix

# Costs are for one number, in the time that a dense convolution takes for one product.
_PASS = 40  # to write it to memory and read it back
_PICK = 120  # to fetch it by index
_LANE_TAP = 8  # for each tap of a filter that works lane by lane
_BY_FFT = 1500  # for such a filter of any length

_FULL_WIDTH = 16  # channels, with fewer of which a convolution is no faster
_REPEATS = (1, 2, 4, 8, 16, 32)  # periods that a convolution may take as one, to have more channels
_LARGEST_KERNEL = 1 << 24  # numbers
_MOST_STRIPS = 64
_WIDEST_GAP = 16  # zero taps in a row that a strip multiplies by, before it is split
_FEW_TAPS = 3  # which are summed as shifted copies


class _Layout(NamedTuple):
    """Each wire is cut into rows of its `strides`, from its number `starts` on. A period reads `taps`."""

    strides: list[int]
    starts: list[int]
    taps: int

    @classmethod
    def of(cls, terms: Terms) -> _Layout:
        oldest, newest = _extents(terms)
        taps = int(((newest - oldest) // terms.strides).max()) + 1
        # Rows that start with a period often need no copy of the wire.
        aligned = newest // terms.strides * terms.strides - (taps - 1) * terms.strides
        starts = np.where(aligned <= oldest, aligned, newest + 1 - taps * terms.strides)
        return cls(terms.strides.tolist(), starts.tolist(), taps)

    def places(self, terms: Terms) -> tuple[Array, Array]:
        """Return the tap and the channel that each term reads."""
        tap, within = np.divmod(terms.column - np.array(self.starts)[terms.read], terms.strides[terms.read])
        return tap, within + (np.cumsum(self.strides) - self.strides)[terms.read]


def _extents(terms: Terms) -> tuple[Array, Array]:
    """Return the lowest and the highest column that is read of each wire."""
    oldest, newest = (
        np.full(len(terms.down), terms.column.max()),
        np.full(len(terms.down), terms.column.min()),
    )
    np.minimum.at(oldest, terms.read, terms.column)
    np.maximum.at(newest, terms.read, terms.column)
    return oldest, newest


def scattered(weights: Any, shape: Sequence[int], *places: Array) -> Any:
    """Return an array of zeros with the `weights`, which may be traced, at these places."""
    source = np.zeros(shape, np.int64)
    source[places] = 1 + np.arange(len(weights))
    return np.append(0.0, weights)[source]


def is_ones(weights: Any) -> bool:
    """Say whether multiplying by these weights changes nothing, now or after training."""
    return not isinstance(weights, Traced) and bool((weights == 1).all())


class _Map:
    """A step that works out whole periods from rows of its inputs."""

    def __init__(self, terms: Terms, node: Node[Op], builder: Builder) -> None:
        self.layout = _Layout.of(terms)
        self.inputs, self.output = [builder.port(x) for x in node.inputs], builder.port(node.outputs[0])
        self.up = int(terms.up)

    def __call__(self, run: Run) -> None:
        count = run.count(self.output)
        periods = ceiling(count, self.up)
        y = self.apply(run, periods).reshape(run.batch, periods * self.up, self.output.elements)
        run.now[self.output.slot] = cut(y, 0, count)

    def rows_for(self, run: Run, periods: int, skipped: int = 0) -> Tensor:
        """Return the rows of channels that so many `periods` read, but for the first `skipped`."""
        rows = periods + self.layout.taps - 1 - skipped
        wires = [
            run.window(port, start + skipped * stride, rows * stride).reshape(run.batch, rows, stride)
            for port, start, stride in zip(self.inputs, self.layout.starts, self.layout.strides, strict=True)
        ]
        return joined(wires)

    def apply(self, run: Run, periods: int) -> Tensor:
        """Return the numbers of so many `periods`, one in each row."""
        raise NotImplementedError


class _Dense(_Map):
    """One convolution. Its rows are whole periods, so it is the polyphase form of a strided one."""

    def __init__(self, terms: Terms, node: Node[Op], builder: Builder) -> None:
        terms = terms.repeated(_dense_cost(terms)[1])
        super().__init__(terms, node, builder)
        tap, channel = self.layout.places(terms)
        shape = terms.rows, self.layout.taps, sum(self.layout.strides)
        self.kernel = builder.numbers(scattered(terms.weight, shape, terms.row, tap, channel))

    def apply(self, run: Run, periods: int) -> Tensor:
        x, kernel = self.rows_for(run, periods), run.numbers(self.kernel)
        if run.dtype == torch.float64 and (self.layout.taps == 1 or exporting()):
            return _frames(run, x, self.layout.taps, periods).flatten(2) @ kernel.flatten(1).T
        return _convolved(x, kernel, groups=1)


def _dense_cost(terms: Terms) -> tuple[float, int]:
    """Return the cost of a period as a convolution, and how many periods are best taken as one."""
    if np.bincount(terms.row).max() == 1:  # with nothing to add, it would only spread a NaN to neighbors
        return math.inf, 1
    (oldest, newest), channels = _extents(terms), int(terms.strides.sum())
    further_rows = int(((newest - oldest) // terms.strides).max())
    options = []
    for repeat in _REPEATS:
        taps = 1 + ceiling(further_rows, repeat)
        size = max(terms.rows * repeat, _FULL_WIDTH) * max(channels * repeat, _FULL_WIDTH) * taps
        options.append((size / repeat if size <= _LARGEST_KERNEL else math.inf, repeat))
    products, repeat = min(options)
    return products + _PASS * (terms.rows + channels), repeat


def _convolved(x: Tensor, kernel: Tensor, groups: int) -> Tensor:
    """Correlate rows of channels with a kernel of shape (outputs, taps, channels of a group)."""
    # As an image with its channels last, the signal needs no copy and takes the fastest code.
    image, weights = x[:, None].permute(0, 3, 1, 2), kernel[:, None].permute(0, 3, 1, 2)
    return functional.conv2d(image, weights, groups=groups).permute(0, 2, 3, 1).flatten(1, 2)


def _frames(run: Run, x: Tensor, taps: int, periods: int) -> Tensor:
    """Return the rows that each period reads, along a new axis 2. ONNX Runtime convolves no doubles."""
    if taps == 1:
        return x[:, :, None]
    rows = run.arange(periods)[:, None] + run.arange(taps)
    return x.index_select(1, rows.flatten()).reshape(run.batch, periods, taps, x.shape[2])


class _Strip(NamedTuple):
    """Neighboring outputs from `row` on, each of which filters one of the `channels` with the same taps.

    The strips of one `layer` write different outputs, and layers are added up.
    """

    layer: int
    row: int
    channels: Array
    first_tap: int
    taps: int
    terms: Array  # the indices of its terms


def _strips(terms: Terms, layout: _Layout) -> list[_Strip] | None:
    """Cut a map into strips, or return None if it would take too many."""
    tap, channel = layout.places(terms)
    order = np.lexsort((tap, channel, terms.row))
    row, channel, tap = terms.row[order], channel[order], tap[order]
    is_new = np.append(True, (np.diff(row) != 0) | (np.diff(channel) != 0) | (np.diff(tap) > _WIDEST_GAP))
    # A filter is the terms from one channel to one output.
    starts = np.flatnonzero(is_new)
    row, channel, first, last = row[starts], channel[starts], tap[starts], np.maximum.reduceat(tap, starts)
    layer = np.arange(len(row)) - np.searchsorted(row, row)
    by_layer = np.lexsort((row, layer))
    steps = np.diff(np.stack([layer, row, first, last])[:, by_layer])
    begins = np.append(True, (steps.T != (0, 1, 0, 0)).any(axis=1))
    if begins.sum() > _MOST_STRIPS:
        return None
    strip_of_filter = np.empty(len(row), np.int64)
    strip_of_filter[by_layer] = np.cumsum(begins) - 1
    strip_of_term = strip_of_filter[np.cumsum(is_new) - 1]
    strips = []
    for number, filters in enumerate(np.split(by_layer, np.flatnonzero(begins)[1:])):
        k, own = filters[0], order[strip_of_term == number]
        taps = int(last[k] - first[k]) + 1
        strips.append(_Strip(int(layer[k]), int(row[k]), channel[filters], int(first[k]), taps, own))
    return strips


class _Sources(NamedTuple):
    """How strips get their channels: the `picked` ones, or else all, are split into parts of these `widths`.

    Each strip reads one of the `parts`, from its entry in `offsets` on.
    """

    picked: Array | None
    widths: list[int]
    parts: list[int]
    offsets: list[int]

    @classmethod
    def of(cls, strips: Sequence[_Strip], channels: int) -> _Sources:
        if all((np.diff(strip.channels) == 1).all() for strip in strips):
            # The channels are split wherever no strip lies across, which keeps each part's gradient small.
            is_within = np.zeros(channels, bool)
            for strip in strips:
                is_within[strip.channels[1:]] = True
            firsts = np.array([strip.channels[0] for strip in strips])
            ends = np.unique([0, *firsts, *(strip.channels[-1] + 1 for strip in strips)])
            cuts = [k for k in ends.tolist() if k < channels and not is_within[k]]
            parts = np.searchsorted(cuts, firsts, side="right") - 1
            offsets = firsts - np.array(cuts)[parts]
            return cls(None, np.diff([*cuts, channels]).tolist(), parts.tolist(), offsets.tolist())
        distinct = {strip.channels.tobytes(): strip.channels for strip in strips}
        numbers = [list(distinct).index(strip.channels.tobytes()) for strip in strips]
        return cls(
            np.concatenate([*distinct.values()]), [*map(len, distinct.values())], numbers, [0] * len(strips)
        )


def _direct_cost(strip: _Strip) -> float:
    """Return the cost of one output of a strip, if that is filtered without the FFT."""
    return _LANE_TAP * strip.taps * max(_FULL_WIDTH / len(strip.channels), 1)


def _strips_cost(terms: Terms) -> float:
    layout = _Layout.of(terms)
    strips = _strips(terms, layout)
    if strips is None:
        return math.inf
    picked = _Sources.of(strips, sum(layout.strides)).picked
    cost: float = _PASS * sum(layout.strides) + (0 if picked is None else _PICK * len(picked))
    for strip in strips:
        filtering = 0 if strip.taps == 1 else min(_direct_cost(strip), _BY_FFT)
        cost += len(strip.channels) * (_PASS * (1 + (strip.layer > 0)) + filtering)
    return cost


class _Strips(_Map):
    """Slices, products and sums, for gains, delays, frames, overlap-add and filters on separate lanes."""

    def __init__(self, terms: Terms, node: Node[Op], builder: Builder) -> None:
        super().__init__(terms, node, builder)
        strips = _strips(terms, self.layout)
        assert strips is not None
        sources = _Sources.of(strips, sum(self.layout.strides))
        self.rows, self.widths = int(terms.rows), sources.widths
        self.picked = None if sources.picked is None else builder.numbers(sources.picked)
        tap, _ = self.layout.places(terms)
        filters = [
            _LaneFilter(strip, part, offset, terms.select(strip.terms), tap[strip.terms], builder)
            for strip, part, offset in zip(strips, sources.parts, sources.offsets, strict=True)
        ]
        self.layers = [list(layer) for _, layer in itertools.groupby(filters, lambda each: each.layer)]
        # From rest, the first rows are all zeros. Padding each strip is faster than padding the wire.
        before = (
            -start // stride for start, stride in zip(self.layout.starts, self.layout.strides, strict=True)
        )
        self.silent_rows = max(min(*before, self.layout.taps - 1), 0) if len(self.widths) > 1 else 0

    def apply(self, run: Run, periods: int) -> Tensor:
        skipped = 0 if run.past else self.silent_rows
        x = self.rows_for(run, periods, skipped)
        if self.picked is not None:  # `gather` is several times as fast as indexing the last axis
            x = x.gather(2, run.indices(self.picked).expand(run.batch, x.shape[1], -1))
        parts = x.split(self.widths, 2) if len(self.widths) > 1 else [x]
        total = None
        for layer in self.layers:
            pieces, row = [], 0
            for each in layer:
                pieces += [run.zeros(periods, each.row - row)] if each.row > row else []
                pieces.append(each(run, parts[each.part], periods, skipped))
                row = each.row + each.width
            y = joined([*pieces, run.zeros(periods, self.rows - row)] if row < self.rows else pieces)
            total = y if total is None else total + y
        return total


class _LaneFilter:
    """The arithmetic of one strip, which reads one `part` of the channels from an `offset` on."""

    def __init__(
        self, strip: _Strip, part: int, offset: int, terms: Terms, tap: Array, builder: Builder
    ) -> None:
        self.layer, self.row, self.first_tap, self.taps = strip.layer, strip.row, strip.first_tap, strip.taps
        self.part, self.offset, self.width = part, offset, len(strip.channels)
        kernel = scattered(terms.weight, (self.width, self.taps), terms.row - self.row, tap - self.first_tap)
        self.kernel = None if strip.taps == 1 and is_ones(kernel) else builder.numbers(kernel)
        self.is_long = not builder.exact and _direct_cost(strip) > _BY_FFT

    def __call__(self, run: Run, x: Tensor, periods: int, skipped: int) -> Tensor:
        x = x if x.shape[2] == self.width else x.narrow(2, self.offset, self.width)
        x = span(x, self.first_tap - skipped, periods + self.taps - 1)
        if self.kernel is None:
            return x
        kernel = run.numbers(self.kernel)
        if self.taps <= _FEW_TAPS:
            total = cut(x, 0, periods) * kernel[:, 0]
            for tap in range(1, self.taps):
                total = total + cut(x, tap, periods) * kernel[:, tap]
            return total
        if run.dtype == torch.float64 and exporting():
            return (_frames(run, x, self.taps, periods) * kernel.T).sum(2)
        if self.is_long and is_known(periods) and not exporting():
            size = _fast_size(periods + self.taps - 1)
            spectrum = torch.fft.rfft(x.transpose(1, 2), size) * torch.fft.rfft(kernel.flip(1), size)
            return torch.fft.irfft(spectrum, size).narrow(2, self.taps - 1, periods).transpose(1, 2)
        return _convolved(x, kernel[:, :, None], groups=self.width)


def _fast_size(least: int) -> int:
    """Return the first length from `least` on that is a power of two, or three quarters of one."""
    power = 4
    while power < least:
        power *= 2
    return power * 3 // 4 if power * 3 // 4 >= least else power


class _Gathered(_Map):
    """Fetches every term by its index. It suits maps of no regular pattern."""

    def __init__(self, terms: Terms, node: Node[Op], builder: Builder) -> None:
        super().__init__(terms, node, builder)
        terms = terms.select(np.argsort(terms.row, kind="stable"))
        tap, channel = self.layout.places(terms)
        rank = np.arange(len(terms.row)) - np.searchsorted(terms.row, terms.row)
        shape = terms.rows, int(rank.max()) + 1
        offsets = np.zeros(shape, np.int64)
        offsets[terms.row, rank] = tap * sum(self.layout.strides) + channel
        self.offsets = builder.numbers(offsets)
        self.weights = builder.numbers(scattered(terms.weight, shape, terms.row, rank))

    def apply(self, run: Run, periods: int) -> Tensor:
        x = self.rows_for(run, periods)
        places = run.arange(periods)[:, None, None] * x.shape[2] + run.indices(self.offsets)
        found = x.flatten(1).gather(1, places.flatten().expand(run.batch, -1))
        return (found.reshape(run.batch, periods, *self.weights.shape) * run.numbers(self.weights)).sum(3)


def _gathered_cost(terms: Terms) -> float:
    products = terms.rows * int(np.bincount(terms.row).max())
    return float(_PASS * terms.strides.sum() + (_PICK + 2 * _PASS) * products)


class _Silence:
    """A map with no terms."""

    def __init__(self, output: Port) -> None:
        self.output = output

    def __call__(self, run: Run) -> None:
        run.now[self.output.slot] = run.zeros(run.count(self.output), self.output.elements)


def _cheapest(terms: Terms) -> tuple[float, type[_Map]]:
    forms = (
        (_strips_cost(terms), _Strips),
        (_dense_cost(terms)[0], _Dense),
        (_gathered_cost(terms), _Gathered),
    )
    return min(forms, key=lambda form: form[0])


def cost(terms: Terms) -> float:
    """Return the time that a map takes for each sample that it writes."""
    return _cheapest(terms)[0] / terms.up if len(terms.row) else 0


def map_step(node: Node[Op], builder: Builder) -> Step:
    terms = matrix(node)
    if not len(terms.row):
        return _Silence(builder.port(node.outputs[0]))
    return _cheapest(terms)[1](terms, node, builder)
