"""The plain kernel of a tunable map, which reads each weight from the caller's memory as it needs it."""

from __future__ import annotations

import numpy as np

from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import Tuned
from flow._ir.net import Node

_FIELDS = ("control", "first", "size", "up", "reads", "elements", "inputs", "starts", "terms")
_CHAINS = 4  # sums in flight


def ramped(control: Pointer, size: Value | int, place: Value | int, left: Value) -> Value:
    """A weight of a `Tuned` map, with `left` samples of its ramp to go."""
    return (control + 1)[place + size].fma(left, (control + 1)[place])


def samples_left(control: Pointer, sample: Value) -> Value:
    """Count the samples of a ramp that come after this one."""
    left = control[0].spread(sample.lanes) - sample.to(DOUBLE)
    return (left > 0).choose(left, 0)


def tuned_kernel(node: Node[Tuned], real: type) -> Kernel:
    op, terms = node.item, node.item.matrix
    data = pack(
        _FIELDS,
        control=op.control.ctypes.data,
        first=op.first,
        size=len(op.control) // 2,
        up=terms.up,
        reads=len(terms.down),
        elements=terms.out_elements[0],
        inputs=np.c_[terms.strides, terms.in_elements].astype(np.int64),
        starts=np.searchsorted(terms.row, np.arange(terms.rows + 1)).astype(np.int64),
        terms=np.c_[terms.read, terms.column].astype(np.int64),
    )
    contiguous = terms.rows == 1 and bool((terms.strides == 1).all())
    return Kernel(compile_emitted(_emit_map, real, contiguous), data, about="tunable linear map")


def _emit_map(real: type, contiguous: bool) -> str:
    """Emit a map row by row, several periods at a time. Those fill a vector if the wires are `contiguous`."""
    code, vector = Code(), vector_lanes(np.float64)
    with code.function("kernel", POINTER) as (address,):
        rows = _Rows(code, StepView(address, _FIELDS), kind_of(real))
        with code.loop(0, rows.up * rows.elements) as row:
            phase = row // rows.elements
            low, high = ((at - phase + rows.up - 1) // rows.up for at in (rows.first, rows.stop))
            sizes = (_CHAINS * vector, vector, 1) if contiguous else (_CHAINS, 1)
            for start, size in code.sweep(high - low, sizes):
                lanes = vector if contiguous and size > 1 else 0
                rows.write(row, low + start, lanes, size // (lanes or 1))
    return str(code)


class _Rows:
    """Emits one row of a map for some `chains` of periods, each a vector of `lanes` or a scalar."""

    def __init__(self, code: Code, step: StepView, kind: str) -> None:
        self._code, self._step, self._kind = code, step, kind
        self._control = step["control"].array(DOUBLE)
        self.up, self.elements = step["up"], step["elements"]
        output = step["reads"]  # its port comes after those of the inputs
        self._y, self.first = step.samples(output, kind), step.first(output)
        self.stop = self.first + step.count(output)
        self._inputs = step.array("inputs")

    def write(self, row: Value, period: Value, lanes: int, chains: int) -> None:
        """Store the sum with the weights, plus the sum with their slopes for each sample of ramp to go."""
        code, sample = self._code, period * self.up + row // self.elements
        totals = list(map(Variable, self._sums(row, period, lanes, chains, 0)))
        with code.when(samples_left(self._control, sample) > 0):
            for j, slope in enumerate(self._sums(row, period, lanes, chains, self._step["size"])):
                offset = code.constants(range(j * lanes, (j + 1) * lanes), INT) if lanes else self.up * j
                left, total = samples_left(self._control, sample + offset), totals[j].value
                totals[j].value = (left > 0).choose(slope.fma(left, total), total)
        for j, result in enumerate(totals):
            place = (sample + self.up * (j * (lanes or 1)) - self.first) * self.elements + row % self.elements
            (self._y + place).store(result.value.to(self._kind))

    def _sums(self, row: Value, period: Value, lanes: int, chains: int, shift: Value | int) -> list[Value]:
        """Add up the row's products with the numbers that lie `shift` places beyond its weights."""
        code, step = self._code, self._step
        totals = [Variable(code.constant(0, DOUBLE, lanes)) for _ in range(chains)]
        with code.loop(step.array("starts")[row], step.array("starts")[row + 1]) as k:
            weight = self._control[k + step["first"] + shift + 1]
            with code.when(weight.differs(0)):  # a zero blocks a NaN
                read, column = step.array("terms")[k * 2], step.array("terms")[k * 2 + 1]
                stride, elements = self._inputs[read * 2], self._inputs[read * 2 + 1]
                x = step.samples(read, self._kind) + (period * stride + column - step.first(read) * elements)
                for j, total in enumerate(totals):
                    samples = (x + stride * (j * (lanes or 1))).load(lanes)
                    total.value = weight.fma(samples.to(DOUBLE), total.value)
        return [total.value for total in totals]
