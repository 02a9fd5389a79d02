"""The one table from operation to kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from blocks import model
from blocks.model import Op
from flow._backend.native.convolution import plan as convolution_plan
from flow._backend.native.emit.step import Kernel
from flow._backend.native.fft import plan as fourier
from flow._backend.native.linear import interpolation, variable_delay
from flow._backend.native.linear import oscillator as carrier
from flow._backend.native.linear import plan as linear_plan
from flow._backend.native.linear import tunable as tuned
from flow._backend.native.loop import cascade
from flow._backend.native.loop import long_delay as long_loop
from flow._backend.native.loop import per_sample as loop
from flow._backend.native.math import lookup as table
from flow._backend.native.math import pointwise, recode
from flow._backend.native.runtime import custom as user
from flow._ir import fused
from flow._ir.net import Node

_KERNELS: dict[type[Op], Callable[[Node[Any], type], Kernel]] = {
    model.WeightedSum: linear_plan.sum_kernel,
    fused.OrderedSum: linear_plan.sum_kernel,
    model.Linear: lambda node, real: linear_plan.linear_kernel(node.item.matrix, real),
    model.Formula: pointwise.pointwise_kernel,
    model.Transform: lambda node, real: fourier.transform_kernel(node.item, node.reads[0].complex, real),
    model.Carrier: carrier.carrier_kernel,
    model.Interpolation: interpolation.interpolation_kernel,
    model.MovingTap: variable_delay.tap_kernel,
    model.Table: table.table_kernel,
    model.Function: user.user_kernel,
    fused.FunctionPart: user.user_kernel,
    fused.Tuned: tuned.tuned_kernel,
    fused.TunedCarrier: tuned.tuned_carrier_kernel,
    fused.TunedFunction: user.user_kernel,
    fused.Windowed: fourier.windowed_kernel,
    fused.Convolution: lambda node, real: convolution_plan.convolution_kernel(node.item.matrix, real),
    fused.Cascade: cascade.cascade_kernel,
    fused.Loop: lambda node, real: loop.loop_kernel(node.item, real, kernel_of),
    fused.LongLoop: lambda node, real: long_loop.long_loop_kernel(node.item, real, kernel_of),
    fused.Quantize: lambda node, real: loop.quantize_kernel(node, real, kernel_of),
    fused.Recode: recode.recode_kernel,
}


def kernel_of(node: Node[Op], real: type) -> Kernel:
    """The kernel of an operation in a stream whose precision is `real`, float32 or float64."""
    if type(node.item) not in _KERNELS:
        raise ValueError(
            f"its equations use {type(node.item).__name__}, which is not an operation of blocks.model"
        )
    mixes_types = isinstance(node.item, fused.Group | fused.Cascade | fused.Recode | fused.Quantize)
    if not mixes_types:
        real = node.outputs[0].number or real
    return _KERNELS[type(node.item)](node, real)
