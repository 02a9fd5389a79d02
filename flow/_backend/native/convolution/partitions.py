"""How a long linear map is cut up for the FFT, and what each way costs.

The map is seen as filters from the polyphase components of its inputs to the rows of a period.
Costs are in processor cycles, measured with AVX2 and scaled by the width of the vectors.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.convolution.spectra import smallest_size
from flow._backend.native.emit.target import vector_lanes

_MOST_BYTES = 1 << 28  # of the spectra of one size
_LONGEST_FRAME = 1 << 24  # unless the filter needs more, since planning a frame takes many copies of it
_LONGEST_BLOCK = 8192  # of a partition; its transforms, unlike its products, fall within one call
_MOST_LENGTHS = 16  # of the filter in a frame, over which its rounding errors are spread
_GAP = 4  # empty partitions past which it pays to transform the input again rather than keep it


class Source(NamedTuple):
    """Neighboring components of one input. Those below `short` are read one period less far back."""

    read: int
    column: int
    columns: int
    stride: int
    elements: int
    taps: int
    short: int


class Filters:
    """A map without zero weights. Each term has a `source`, a `component` of that, and a `lag` in periods.

    With `copies`, the terms are those of one real number, with one row, and so many numbers lie side by
    side and are filtered alike. The sources, `rows` and costs are those of all the copies.
    """

    def __init__(self, terms: Terms, real: type, copies: int = 1) -> None:
        self.terms = terms = terms.select(terms.weight != 0)
        self.copies, self.rows = copies, terms.rows * copies
        self.real, self.vector, reads = real, vector_lanes(real), len(terms.down)
        newest, oldest = np.full(reads, terms.column.min()), np.full(reads, terms.column.max())
        np.maximum.at(newest, terms.read, terms.column)
        np.minimum.at(oldest, terms.read, terms.column)
        self.lag, back = np.divmod(newest[terms.read] - terms.column, terms.strides[terms.read])
        span = int(terms.strides.max()) + 1
        used, phase = np.unique(terms.read * span - back + (span - 1), return_inverse=True)
        new = np.diff(used, prepend=-2) > 1
        firsts, run = np.flatnonzero(new), np.cumsum(new) - 1
        self.source, self.component = run[phase], phase - firsts[run[phase]]
        read, taps = used[firsts] // span, np.zeros(len(firsts), np.int64)
        np.maximum.at(taps, self.source, self.lag + 1)
        column, stride = newest[read] + used[firsts] % span - (span - 1), terms.strides[read]
        short = np.maximum(oldest[read] - (column - (taps - 1) * stride), 0)
        layout = column, np.bincount(run), stride, np.array(terms.in_elements)[read]
        fields = read, *(numbers * copies for numbers in layout), taps, short * copies
        self.sources = [Source(*row) for row in np.column_stack(fields).tolist()]
        # A call that starts within a period has one period less of the past at hand.
        self.depth = (newest - oldest + 1) // terms.strides - (terms.up > 1)
        self.taps, self.phases = int(taps.max()), len(used) * copies
        self.pairs = len(np.unique(terms.row * len(used) + phase)) * copies
        self._moved = sum(s.columns for s in self.sources if s.stride > 1) + (
            self.rows if self.rows > 1 else 0
        )

    @property
    def direct_cost(self) -> float:
        """The cost per period of adding up the products directly."""
        single_rate = self.terms.up == 1 and max(self.terms.down) == 1
        return (len(self.lag) * self.copies * (0.52 if single_rate else 0.65) + 3 * self._moved) / self.vector

    def block(self, size: int) -> int:
        """How many periods a frame of this size yields by overlap-save."""
        return (size - self.taps + 1) // 16 * 16

    def _transforms(self, size: int, inputs: int) -> float:
        """The cost of transforming so many input frames and every output frame, and of moving them."""
        spilled = max(math.log2(size * np.dtype(self.real).itemsize) - 15, 0)
        each = size / self.vector * (0.85 * math.log2(size) + 1 + 0.8 * spilled) + 150
        return (inputs + self.rows) * each + 3 * size * self._moved / self.vector

    def _products(self, size: int, count: float) -> float:
        """The cost of multiplying so many pairs of spectra, which is higher once they outgrow the cache."""
        far = count * size * np.dtype(self.real).itemsize > 1 << 18
        return count * (size / self.vector * (3 if far else 1.5) + 10)

    def frame_cost(self, size: int) -> float:
        """The cost of one frame of overlap-save."""
        return self._transforms(size, self.phases) + self._products(size, self.pairs)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The sizes of frame for overlap-save, up to the most efficient; none if the FFT does not pay."""
        least = max(1 << (self.taps * 8 // 7).bit_length(), smallest_size(self.real))
        longest = max(min(_MOST_LENGTHS * self.taps, _LONGEST_FRAME), least)
        most = min(longest, _MOST_BYTES // (8 * self.pairs))
        sizes = [size for size in (least << k for k in range(5)) if size <= most and self.block(size) > 0]
        costs = [self.frame_cost(size) / self.block(size) for size in sizes]
        if not sizes or 1.15 * min(costs) > self.direct_cost:
            return []
        return sizes[: next(k for k, cost in enumerate(costs) if cost < 1.04 * min(costs)) + 1]

    @functools.cached_property
    def ladder(self) -> tuple[float, tuple[int, ...]]:
        """For short calls, the cost per period and the lengths of partition, longest first."""
        depth, per_tap = int(self.depth.max()), self.direct_cost / self.taps

        def covered(block: int) -> int:
            """How many taps partitions of this length can take: all but one partition at either end."""
            return max(depth // block - 2, 0) * block

        def cost(block: int, above: int) -> float:
            """The cost per period of this length of partition, if longer ones take `above` of its taps."""
            products = self._products(2 * block, self.pairs * (covered(block) - above) / block)
            return (self._transforms(2 * block, self.phases * (2 if above else 1)) + products + 200) / block

        ways: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, ())}  # by the taps that they cover
        for block in itertools.takewhile(
            lambda block: 2 * block >= smallest_size(self.real), (_LONGEST_BLOCK >> k for k in range(16))
        ):
            if covered(block):
                ways[covered(block)] = min(
                    (total + cost(block, above), (*blocks, block)) for above, (total, blocks) in ways.items()
                )
        return min((total + (self.taps - taps) * per_tap, blocks) for taps, (total, blocks) in ways.items())

    def fits(self, block: int) -> Array:
        """Which terms may be in partitions of this length.

        The first partition would need input that has yet to come. The last would need input that has
        been forgotten, so that a stream restored from a checkpoint could not give the same bits.
        """
        return np.asarray(
            (self.lag >= block) & (self.lag // block + 2 <= self.depth[self.terms.read] // block)
        )


class Line(NamedTuple):
    """A delay line of spectra: a ring of a source's last few `frames`, for the partitions from `first` on."""

    source: int
    first: int
    frames: int
    start: int  # counted in spectra


class Cut(NamedTuple):
    """Some terms as products of spectra. Those of each row come oldest frame first."""

    lines: list[Line]
    products: Array  # line, age of the frame in it, component
    bounds: Array  # for each row: its first product, its first of age 0, and its end
    taps: Array  # of each product of the first copy; the products of the others follow, with the same taps
    spectra: int  # in all the lines


def cut(filters: Filters, chosen: Array | slice, block: int, size: int) -> Cut:
    """Cut terms into partitions of `block` periods, for frames of `size`."""
    terms, source = filters.terms, filters.source[chosen]
    partition, lag = np.divmod(filters.lag[chosen], block)
    span = int(partition.max()) + _GAP + 2
    used, which = np.unique(source * span + partition, return_inverse=True)
    new = np.diff(used, prepend=-span) > _GAP + 1
    firsts, line = used[new], (np.cumsum(new) - 1)[which]
    frames = np.maximum.reduceat(used, np.flatnonzero(new)) - firsts + 1
    widths = np.array([s.columns for s in filters.sources])
    counts = frames * widths[firsts // span]
    lines = np.column_stack([*np.divmod(firsts, span), frames, np.cumsum(counts) - counts])
    shape = terms.rows, span, len(lines), int(widths.max())
    youth = span - 1 - (partition - lines[line, 1])
    keys = np.ravel_multi_index((terms.row[chosen], youth, line, filters.component[chosen]), shape)
    keys, product = np.unique(keys, return_inverse=True)
    row, youth, line, component = np.unravel_index(keys, shape)
    taps = np.bincount(product * size + lag, terms.weight[chosen], len(keys) * size).reshape(-1, size)
    bounds = np.searchsorted(row * span + youth, np.arange(terms.rows)[:, None] * span + [0, span - 1, span])
    copy = np.arange(filters.copies)[:, None, None]
    products = np.column_stack([line, span - 1 - youth, component * filters.copies]) + copy * [0, 0, 1]
    products, bounds = products.reshape(-1, 3), (bounds + copy * len(keys)).reshape(-1, 3)
    return Cut([Line(*row) for row in lines.tolist()], products, bounds, taps, int(counts.sum()))
