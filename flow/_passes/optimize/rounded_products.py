"""Give a quantized filter one step for all of its products, at the rate of any decimator after it."""

from __future__ import annotations

from flow._ir.fused import Quantize
from flow._ir.lowered import Lowered
from flow._passes.pipeline import Settings
from flow._passes.words.products import gather_products, lift_decimators


def gather_rounded_products(net: Lowered, settings: Settings) -> None:
    """Do so outside the tight loops, which are single nodes by now."""
    if any(isinstance(node.item, Quantize) for node in net.nodes):
        gather_products(net, settings)
        lift_decimators(net, settings)
