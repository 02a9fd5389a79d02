"""The native back end's answers to the optimizer's questions. This module is a `Costs`."""

from __future__ import annotations

import numpy as np

from blocks.model import Op, Shape, Terms, Transform
from flow._backend.native.convolution import partitions
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.fft import plan as fft_plan
from flow._backend.native.kernels import inline_form
from flow._backend.native.linear import correlation
from flow._backend.native.loop import samples
from flow._ir.fused import Correlation
from flow._ir.net import Node

# Summing up to this many outputs of a transform beats the FFT, measured from 16 points to 8,192.
_MOST_OUTPUTS = 6
_MOST_VECTORS = 4  # of sections in one cascade


def inlines(node: Node[Op]) -> bool:
    return inline_form(node) is not None


def room(shape: Shape) -> float:
    return samples.room(shape)


def side_by_side(shape: Shape) -> int:
    vector = vector_lanes(np.float64)
    return _MOST_VECTORS * vector // shape.lanes if 2 * shape.lanes <= vector else 1


def strip() -> int:
    return 2 * vector_lanes(np.float64)


def cuts_frames(transform: Transform, frame: Shape) -> bool:
    return fft_plan.cuts_frames(transform, frame.complex)


def outputs_worth(transform: Transform) -> int:
    return min(_MOST_OUTPUTS, transform.size // 4)


def convolves(terms: Terms, real: type, copies: int = 1) -> bool:
    return bool(partitions.Filters(terms, real, copies).sizes)


def correlates(op: Correlation, real: type) -> bool:
    return correlation.gains(op, real)
