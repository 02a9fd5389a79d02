"""The operations that passes make out of those of `blocks.model`. They answer the same questions."""

from flow._ir.fused.linear import COPY, Convolution, Frames, Windowed
from flow._ir.fused.loops import (
    INPUT,
    Cascade,
    FunctionPart,
    Group,
    LongLoop,
    Loop,
    Recurrence,
    Recursion,
    lanes_apart,
    opened,
)
from flow._ir.fused.time_sums import ConvolvedSum, Correlation, DecimatedSum, Products
from flow._ir.fused.tunable import Tuned, TunedCarrier, TunedConvolution, TunedFunction, TunedLinear
from flow._ir.fused.wide_loops import FrameOp, Grid, Sliding, WideLoop, on_one_lane
from flow._ir.fused.words import (
    OrderedSum,
    Pointwise,
    Quantize,
    Recode,
    RoundedProducts,
    Stage,
    acts_pointwise,
)

__all__ = [
    "COPY",
    "INPUT",
    "Cascade",
    "Convolution",
    "ConvolvedSum",
    "Correlation",
    "DecimatedSum",
    "FrameOp",
    "Frames",
    "FunctionPart",
    "Grid",
    "Group",
    "LongLoop",
    "Loop",
    "OrderedSum",
    "Pointwise",
    "Products",
    "Quantize",
    "Recode",
    "Recurrence",
    "Recursion",
    "RoundedProducts",
    "Sliding",
    "Stage",
    "Tuned",
    "TunedCarrier",
    "TunedConvolution",
    "TunedFunction",
    "TunedLinear",
    "WideLoop",
    "Windowed",
    "acts_pointwise",
    "lanes_apart",
    "on_one_lane",
    "opened",
]
