"""The one table from operation to C."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from blocks import model
from blocks.model import Op
from flow._backend.c import carrier, cascade, formulas, fourier, linear, lookups, loops, tuned, user, words
from flow._backend.c.module import Kernel, Module
from flow._errors import blaming
from flow._ir import fused
from flow._ir.net import Node

_KERNELS: dict[type[Op], Callable[[Module, Node[Any]], Kernel]] = {
    model.WeightedSum: linear.sum_kernel,
    fused.OrderedSum: linear.sum_kernel,
    model.Linear: linear.linear_kernel,
    model.Formula: formulas.formula_kernel,
    model.Transform: fourier.transform_kernel,
    model.Carrier: carrier.carrier_kernel,
    model.Interpolation: lookups.interpolation_kernel,
    model.MovingTap: lookups.tap_kernel,
    model.Table: lookups.table_kernel,
    model.Function: user.user_kernel,
    fused.FunctionPart: user.user_kernel,
    fused.Cascade: cascade.cascade_kernel,
    fused.Quantize: words.quantize_kernel,
    fused.RoundedProducts: words.products_kernel,
    fused.Tuned: tuned.map_kernel,
    fused.TunedCarrier: tuned.carrier_kernel,
    fused.TunedFunction: user.user_kernel,
    fused.Recode: formulas.recode_kernel,
}


def kernel_of(module: Module, node: Node[Any]) -> Kernel:
    if isinstance(node.item, fused.Loop):
        return loops.loop_kernel(module, node, kernel_of)
    with blaming(node.name):
        if type(node.item) not in _KERNELS:
            raise ValueError(
                f"it cannot be exported, since its equations use {type(node.item).__name__}; write them in "
                "the operations of blocks.model, or make it a Custom block and supply its function in C"
            )
        return _KERNELS[type(node.item)](module, node)
