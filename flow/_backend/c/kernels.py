"""The one table from operation to C."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from blocks import model
from blocks.model import Op
from flow._backend.c import (
    carrier,
    cascade,
    formulas,
    fourier,
    linear,
    lookups,
    loops,
    order,
    tuned,
    user,
    words,
)
from flow._backend.c.module import Kernel, Module
from flow._errors import blaming
from flow._ir import fused
from flow._ir.net import Node


class _Entry(NamedTuple):
    """How to `write` an operation, and whether inside a loop its wires may be local variables.

    They may if its code reaches them only through `Module.at` and `Module.now`.
    """

    write: Callable[[Module, Node[Any]], Kernel]
    takes_locals: Callable[[Any], bool] = lambda op: False
    has_members: bool = False  # which take the blame for their own errors


def _always(op: Op) -> bool:
    return True


def _has_one_phase(op: model.Linear | fused.Tuned) -> bool:
    return op.matrix.up == 1


def _loop_kernel(module: Module, node: Node[fused.Loop]) -> Kernel:
    return loops.loop_kernel(module, node, kernel_of, lambda op: _entry(op).takes_locals(op))


_KERNELS: dict[type[Op], _Entry] = {
    model.WeightedSum: _Entry(linear.sum_kernel, _always),
    fused.OrderedSum: _Entry(linear.sum_kernel, _always),
    model.Linear: _Entry(linear.linear_kernel, _has_one_phase),
    model.Formula: _Entry(formulas.formula_kernel, _always),
    model.Transform: _Entry(fourier.transform_kernel),
    model.Carrier: _Entry(carrier.carrier_kernel),
    model.Interpolation: _Entry(lookups.interpolation_kernel),
    model.MovingTap: _Entry(lookups.tap_kernel),
    model.Table: _Entry(lookups.table_kernel),
    model.OrderStatistic: _Entry(order.order_kernel),
    model.Function: _Entry(user.function_kernel),
    fused.FunctionPart: _Entry(user.part_kernel),
    fused.Loop: _Entry(_loop_kernel, has_members=True),
    fused.Cascade: _Entry(cascade.cascade_kernel),
    fused.Quantize: _Entry(words.quantize_kernel, _always),
    fused.RoundedProducts: _Entry(words.products_kernel, _always),
    fused.Recode: _Entry(formulas.recode_kernel),
    fused.Tuned: _Entry(tuned.map_kernel, _has_one_phase),
    fused.TunedCarrier: _Entry(tuned.carrier_kernel),
    fused.TunedFunction: _Entry(user.function_kernel),
}


def _entry(op: Op) -> _Entry:
    if type(op) not in _KERNELS:
        raise ValueError(
            f"it cannot be exported, since its equations use {type(op).__name__}; write them in "
            "the operations of blocks.model, or make it a Custom block and supply its function in C"
        )
    return _KERNELS[type(op)]


def kernel_of(module: Module, node: Node[Any]) -> Kernel:
    with blaming(node.name):
        entry = _entry(node.item)
    with contextlib.nullcontext() if entry.has_members else blaming(node.name):
        return entry.write(module, node)
