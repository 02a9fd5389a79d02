"""Lay a long linear map out as data for the kernel of long convolution."""

from __future__ import annotations

import functools

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.convolution import spectra
from flow._backend.native.convolution.kernel import FIELDS, STAGE, STATE_WORDS, emit_convolution
from flow._backend.native.convolution.partitions import Cut, Filters, cut
from flow._backend.native.emit import transpose
from flow._backend.native.emit.step import ALIGNMENT, PORTS, Kernel, aligned, pack
from flow._backend.native.linear.plan import lanewise_kernel, linear_kernel
from flow._backend.native.linear.tuned_linear import retunable
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import round_up
from flow._ir.fused import Convolution, ConvolvedSum, TunedConvolution
from flow._ir.net import Node

_BATCH = 8192  # numbers that a tile should hold at least


def convolution_kernel(node: Node[Convolution], real: type) -> Kernel:
    return _kernel(node.item.matrix, real, tuned=False)


def convolved_sum_kernel(node: Node[ConvolvedSum], real: type) -> Kernel:
    return _kernel(node.item.one_lane(), real, tuned=False, copies=node.writes[0].elements)


def tuned_convolution_kernel(node: Node[TunedConvolution], real: type) -> Kernel:
    return retunable(node.item, functools.partial(_kernel, tuned=True), real, FIELDS.index("edition"))


def _kernel(terms: Terms, real: type, tuned: bool, copies: int = 1) -> Kernel:
    """If it is `tuned`, the size of each weight is its number, and the kernel makes its own spectra.

    For `copies`, see `Filters`.
    """

    def summed(some: Terms) -> Kernel:
        return linear_kernel(some, real) if copies == 1 else lanewise_kernel(some, copies, real)

    filters, item = Filters(terms, real, copies), np.dtype(real).itemsize
    sizes, (short_cost, blocks) = filters.sizes, filters.ladder
    # There is a stage for each size of frame, and then one for each length of partition. `work` is the
    # bytes of the largest frame's spectra, and `listed` the most products and lines of any stage.
    stages, work, listed = [], 0, 0
    for size in sizes:
        uncut = cut(filters, slice(None), size, size)
        # A row that alone reads one spectrum is worked out in its place.
        own = np.array([uncut.lines[line].start + component for line, _, component in uncut.products])
        alone = (uncut.bounds[:, 2] - uncut.bounds[:, 0] == 1).all() and len(set(own)) == filters.rows
        targets = own if alone else uncut.spectra + np.arange(filters.rows)
        stages.append(_stage(uncut, size, filters.block(size), targets, real, tuned))
        work = (uncut.spectra + (0 if alone else filters.rows)) * _pitch(size, real) * item
        listed = len(uncut.products) + len(uncut.lines)
    left = np.ones(len(filters.lag), bool)  # the terms that are in no partition yet
    memory = 0
    for block in blocks:
        if (chosen := left & filters.fits(block)).any():
            parts, left = cut(filters, chosen, block, 2 * block), left & ~chosen
            ring = memory + aligned(8 * STATE_WORDS)
            output = ring + (parts.spectra + filters.rows) * _pitch(2 * block, real) * item
            targets = parts.spectra + np.arange(filters.rows)
            stages.append(
                _stage(parts, 2 * block, block, targets, real, tuned, state=memory, ring=ring, output=output)
            )
            memory = output + aligned(block * filters.rows * item)
            listed = max(listed, len(parts.products) + len(parts.lines))
    direct = summed(terms)
    ends = direct if left.all() else summed(filters.terms.select(left))
    strided = [source.columns for source in filters.sources if source.stride > 1]
    planes = max([*strided, filters.rows if filters.rows > 1 else 0]) * _pitch(sizes[-1], real) * item
    # Scratch: a step for the direct kernels and then what it lends them, or else the FFT's buffers.
    lent = aligned(8 * (PORTS + 2 * len(terms.down) + 2))
    staging = aligned(16 * listed)
    places = np.cumsum([0, *map(len, stages)])
    weights: Array = np.zeros(int(abs(terms.weight).max()) + 1 if tuned else 0, real)
    if tuned:
        weights[abs(terms.weight).astype(int)] = terms.weight
    data = pack(
        FIELDS,
        weights=weights,
        reads=len(terms.down),
        up=terms.up,
        rows=filters.rows,
        sources=np.array(filters.sources, np.int64),
        fewest=_fewest(filters, short_cost if memory else filters.direct_cost),
        fewest_left=_fewest(filters, filters.direct_cost),
        size_count=len(sizes),
        stage_count=len(stages),
        places=places,
        stages=np.frombuffer(b"".join(stages), np.uint8),
        lent=lent,
        staging=staging,
        work=staging + planes,
        gather=compile_emitted(transpose.emit, real, True) if strided else 0,
        scatter=compile_emitted(transpose.emit, real, False) if filters.rows > 1 else 0,
        direct=direct.address,
        direct_data=np.frombuffer(direct.data, np.uint8),
        ends=ends.address,
        ends_data=np.frombuffer(ends.data if memory else b"", np.uint8),
    )
    # A tile of several times the past lets the input be read where it lies.
    block = filters.block(sizes[-1])
    batch = round_up(max(4 * filters.taps, _BATCH // max(filters.rows, filters.phases)), block)
    about = f"FFT convolution of size {sizes[-1]}, for {len(terms.row) / terms.rows:.0f} products per output"
    if memory:
        about += f", and in short calls by partitions of {', '.join(map(str, blocks[::-1]))}"
    return Kernel(
        compile_emitted(emit_convolution, real),
        data,
        scratch=max(staging + planes + work, lent + max(direct.scratch, ends.scratch)),
        batch=batch * terms.up,
        about=about,
        margin=max(direct.margin, ends.margin, max(strided, default=0) * item + 2 * ALIGNMENT),
        memory=memory,
    )


def _fewest(filters: Filters, cost: float) -> int:
    """The fewest periods for which a frame is cheaper than another way, which has this cost per period."""
    counts = {size: int(filters.frame_cost(size) / cost) + 1 for size in filters.sizes}
    return min((count for size, count in counts.items() if count <= filters.block(size)), default=1 << 62)


def _pitch(size: int, real: type) -> int:
    """Numbers from one spectrum to the next, such that they fall in different sets of the cache."""
    return size + 5 * ALIGNMENT // np.dtype(real).itemsize


def _stage(
    parts: Cut, size: int, block: int, targets: Array, real: type, tuned: bool, **places: int
) -> bytes:
    """Pack the data of one stage. `targets` says which spectrum each row is summed in."""
    plan, pitch = spectra.plan(size, real), _pitch(size, real)
    alike: dict[bytes, int] = {}
    firsts, which = np.unique(
        [alike.setdefault(t.tobytes(), k) for k, t in enumerate(parts.taps)], return_inverse=True
    )
    taps = parts.taps[firsts]
    if tuned:
        spectrum, lag = np.nonzero(taps)
        place = spectrum * pitch + spectra.folded(lag, size, real)
        listed: Array = np.column_stack([place, abs(taps[spectrum, lag])]).astype(np.int32)
        transformed: Array = np.zeros((len(taps), pitch), real)
    else:
        listed, transformed = np.zeros(0), np.pad(plan.spectra(taps, real), ((0, 0), (0, pitch - size)))
    return pack(
        STAGE,
        tap_count=len(listed),
        taps=listed,
        spectrum_count=len(taps),
        size=size,
        block=block,
        pitch=pitch,
        forward=plan.forward,
        backward=plan.backward,
        pieces=len(plan.cuts) - 1,
        cuts=plan.cuts,
        line_count=len(parts.lines),
        lines=np.array(parts.lines, np.int64),
        product_count=len(parts.products),
        products=np.column_stack([parts.products, np.tile(which, len(parts.products) // len(which))]),
        rows=np.column_stack([parts.bounds, targets]),
        spectra=transformed,
        **places,
    )
