"""The one table from operation to native code. A new operation needs a row here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from blocks import model
from blocks.model import Op
from flow._backend.native.convolution.plan import (
    convolution_kernel,
    convolved_sum_kernel,
    tuned_convolution_kernel,
)
from flow._backend.native.emit.step import Kernel
from flow._backend.native.fft.plan import transform_kernel, windowed_kernel
from flow._backend.native.linear.correlation import correlation_kernel
from flow._backend.native.linear.interpolation import interpolation_kernel
from flow._backend.native.linear.oscillator import carrier_kernel
from flow._backend.native.linear.plan import decimated_sum_kernel, matrix_kernel, sum_kernel
from flow._backend.native.linear.rounded_products import rounded_products_kernel
from flow._backend.native.linear.tunable import tuned_kernel
from flow._backend.native.linear.tuned_carrier import tuned_carrier_kernel
from flow._backend.native.linear.tuned_linear import tuned_linear_kernel
from flow._backend.native.linear.variable_delay import tap_kernel
from flow._backend.native.loop import inline
from flow._backend.native.loop.cascade import cascade_kernel
from flow._backend.native.loop.long_delay import long_loop_kernel
from flow._backend.native.loop.per_sample import MemberCode, loop_kernel, quantize_kernel
from flow._backend.native.loop.segments.kernel import in_segments
from flow._backend.native.loop.wide.kernel import wide_loop_kernel
from flow._backend.native.math.lookup import table_kernel
from flow._backend.native.math.order import order_kernel
from flow._backend.native.math.pointwise import formula_kernel, stages_kernel
from flow._backend.native.math.recode import recode_kernel
from flow._backend.native.runtime.custom import function_kernel, function_part_kernel
from flow._ir import fused
from flow._ir.net import Node


class _Row(NamedTuple):
    kernel: Callable[[Node[Any], type], Kernel]
    inline_form: inline.InlineForm | None = None  # without one, a loop calls the kernel for each sample
    mixes_types: bool = False  # whether its wires may hold numbers of different types


def _loop_kernel(node: Node[fused.Loop], real: type) -> Kernel:
    return in_segments(node, real, loop_kernel(node.item, real, MemberCode(inline_form, kernel_of)))


def _cascade_kernel(node: Node[fused.Cascade], real: type) -> Kernel:
    return in_segments(node, real, cascade_kernel(node, real))


def _wide_loop_kernel(node: Node[fused.WideLoop], real: type) -> Kernel:
    return wide_loop_kernel(node.item, real, MemberCode(inline_form, kernel_of))


def _long_loop_kernel(node: Node[fused.LongLoop], real: type) -> Kernel:
    return long_loop_kernel(node.item, real, kernel_of)


def _quantize_kernel(node: Node[fused.Quantize], real: type) -> Kernel:
    return quantize_kernel(node, real, MemberCode(inline_form, kernel_of))


_TABLE: dict[type[Op], _Row] = {
    model.WeightedSum: _Row(sum_kernel, inline.SUM),
    model.Linear: _Row(matrix_kernel, inline.MATRIX),
    model.Formula: _Row(formula_kernel, inline.FORMULA),
    model.Transform: _Row(transform_kernel),
    model.Carrier: _Row(carrier_kernel),
    model.Interpolation: _Row(interpolation_kernel),
    model.MovingTap: _Row(tap_kernel),
    model.Table: _Row(table_kernel),
    model.OrderStatistic: _Row(order_kernel),
    model.Function: _Row(function_kernel),
    fused.OrderedSum: _Row(sum_kernel, inline.SUM),
    fused.Windowed: _Row(windowed_kernel),
    fused.Convolution: _Row(convolution_kernel),
    fused.ConvolvedSum: _Row(convolved_sum_kernel),
    fused.DecimatedSum: _Row(decimated_sum_kernel),
    fused.Correlation: _Row(correlation_kernel),
    fused.FunctionPart: _Row(function_part_kernel),
    fused.Tuned: _Row(tuned_kernel, inline.TUNED_MATRIX),
    fused.TunedLinear: _Row(tuned_linear_kernel),
    fused.TunedConvolution: _Row(tuned_convolution_kernel),
    fused.TunedCarrier: _Row(tuned_carrier_kernel),
    fused.TunedFunction: _Row(function_kernel),
    fused.Quantize: _Row(_quantize_kernel, inline.QUANTIZER, mixes_types=True),
    fused.Pointwise: _Row(stages_kernel, mixes_types=True),
    fused.RoundedProducts: _Row(rounded_products_kernel),
    fused.Recode: _Row(recode_kernel, inline.RECODING, mixes_types=True),
    fused.Cascade: _Row(_cascade_kernel, mixes_types=True),
    fused.Loop: _Row(_loop_kernel, mixes_types=True),
    fused.WideLoop: _Row(_wide_loop_kernel, mixes_types=True),
    fused.LongLoop: _Row(_long_loop_kernel, mixes_types=True),
}


def kernel_of(node: Node[Op], real: type) -> Kernel:
    """The kernel of an operation in a stream whose precision is `real`, float32 or float64."""
    kind = type(node.item)
    if kind not in _TABLE:
        raise ValueError(f"its equations use {kind.__name__}, for which there is no native kernel")
    row = _TABLE[kind]
    return row.kernel(node, real if row.mixes_types else node.outputs[0].number or real)


def inline_form(node: Node[Op]) -> inline.InlineForm | None:
    """How to write an operation into a loop's code, or None if the loop must ask `kernel_of`."""
    row = _TABLE.get(type(node.item))
    form = row.inline_form if row else None
    return form if form and form.fits(node) else None
