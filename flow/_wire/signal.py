"""Signals, and the sheet on which wiring them draws a diagram."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from blocks import Block, Chain, Select
from blocks.model import Array, cure_for_target, is_expression, printable, whole
from flow._errors import GraphError
from flow._wire import numpy_calls
from flow._wire.arithmetic import Operation, constant, join_formulas, part_of
from flow._wire.diagram import Diagram, Input, Part, Port, Unclosed, ports

_TESTS = ("less", "greater", "equal", "not_equal", "logical")  # how the names of conditions begin


class Sheet:
    """A diagram under construction."""

    def __init__(self, name: str | None = None) -> None:
        self.name = None if name is None else _checked(name, "a graph")
        self.parts: list[Part] = []
        self.outputs: dict[str, Port] = {}
        self.labels: dict[str, Port] = {}
        self.closed: dict[int, Port] = {}  # for each feedback signal, by index, what it was closed on
        self._operations: dict[int, Operation] = {}  # the parts that arithmetic added, by index
        self._shown: Sequence[int] = ()  # the indices of the parts that are in the snapshot
        self._input_names: set[str] = set()
        self._snapshot: Diagram | None = None

    @classmethod
    def holding(cls, diagram: Diagram) -> Sheet:
        """A sheet that continues from `diagram`."""
        sheet = cls(diagram.name)
        sheet.parts, sheet.outputs, sheet.labels = [*diagram.parts], {**diagram.outputs}, {**diagram.labels}
        sheet._input_names = {port.name for port in diagram.inputs.values()}
        sheet._snapshot, sheet._shown = diagram, range(len(diagram.parts))
        return sheet

    def input(
        self,
        name: str,
        width: int | None,
        rate: float | Fraction | None,
        adaptive: bool = False,
        real: bool = False,
    ) -> Signal:
        if _checked(name, "an input") in self._input_names:
            raise GraphError(f"{self} already has an input called '{name}'; choose another name")
        width = None if width is None else whole(width, f"the width of input '{name}'")
        index = self._add(Part(Input(name, width, _rate(rate, name), adaptive, bool(real))))
        self._input_names.add(name)
        return Signal(self, (index, 0))

    def output(self, name: str, signal: Signal) -> None:
        if _checked(name, "an output") in self.outputs:
            raise GraphError(f"{self} already has an output called '{name}'; choose another name")
        self.outputs[name] = self.port(signal, f"output '{name}'")
        self._snapshot = None

    def feedback(self, name: str | None) -> Feedback:
        label = "feedback" if name is None else _checked(name, "a feedback signal")
        return Feedback(self, (self._add(Part(Unclosed(label))), 0))

    def close(self, index: int, signal: Signal) -> None:
        name = self.parts[index].item.name
        port = self.port(signal, f"'{name}'")
        if index in self.closed:
            raise GraphError(f"'{name}' is already closed; add the two signals and close it once")
        if self._driver(port)[0] == index:
            raise GraphError(
                f"'{name}' cannot be closed on itself; close it on the signal that drives the loop"
            )
        self.closed[index] = port
        self._snapshot = None

    def label(self, name: str, port: Port) -> None:
        if self.labels.setdefault(_checked(name, "a wire"), port) != port:
            raise GraphError(f"{self} already has a wire called '{name}'; choose another name")
        self._snapshot = None

    def connect(self, signals: Sequence[Signal], item: Block | Diagram) -> list[Signal]:
        """Feed `signals` into a new node for `item`, and return its outputs."""
        if isinstance(item, Chain):
            if item.name is not None:
                return self.connect(signals, diagram_of(item))
            for block in item.blocks:
                signals = self.connect(signals, block)
            return list(signals)
        inputs, outputs = ports(item)
        if len(signals) != inputs:
            raise GraphError(
                f"{item} takes {inputs} input(s) but is given {len(signals)}; "
                "feed several as [a, b] >> block, and unpack several outputs as a, b = x >> block"
            )
        if not outputs:
            raise GraphError(f"{item} has no output; declare one with graph.output(name, signal)")
        index = self._add(Part(item, tuple(self.port(signal, item) for signal in signals)))
        return [Signal(self, (index, k)) for k in range(outputs)]

    def operate(self, function: str, operands: Sequence[object]) -> Port:
        """Add the block that applies one of a formula's functions to signals and constants."""
        user = f"arithmetic ({function})"
        given = tuple(self.port(x, user) if isinstance(x, Signal) else constant(x) for x in operands)
        operation = Operation(function, given)
        index = self._add(part_of(operation))
        self._operations[index] = operation
        return index, 0

    def first_ports(self) -> dict[str, Port]:
        """The first output of each part, by the name that the part has in the snapshot."""
        names = self.snapshot().names
        return {name: (index, 0) for name, index in zip(names, self._shown, strict=True)}

    def port(self, signal: object, user: object) -> Port:
        """The port of a signal, which must be on this sheet. Errors blame its `user`."""
        if not isinstance(signal, Signal):
            raise TypeError(f"{user} needs one signal, not {signal!r:.80}; get one from graph.input(name)")
        if signal._sheet is not self:
            raise GraphError(
                f"{user} in {self} is fed a signal from another graph ({signal._sheet}); "
                "to use one graph inside another, wire it as a block: signal >> graph"
            )
        return signal._port

    def snapshot(self) -> Diagram:
        """The diagram as it stands, with closed feedback as plain wires and each formula as one block."""
        if self._snapshot is None:
            pinned = {*self.outputs.values(), *self.labels.values(), *self.closed.values()}
            parts, joined = join_formulas(self.parts, self._operations, pinned)
            self._shown = [k for k in range(len(parts)) if k not in self.closed and k not in joined]
            kept = {old: new for new, old in enumerate(self._shown)}

            def moved(port: Port) -> Port:
                index, output = self._driver(port)
                return kept[index], output

            if len(kept) < len(parts):
                parts = [Part(parts[k].item, tuple(map(moved, parts[k].sources))) for k in kept]
            outputs = {name: moved(port) for name, port in self.outputs.items()}
            labels = {name: moved(port) for name, port in self.labels.items()}
            self._snapshot = Diagram(self.name, tuple(parts), outputs, labels)
        return self._snapshot

    def _driver(self, port: Port) -> Port:
        """The port that really drives this one, if it is a feedback signal that has been closed."""
        while port[0] in self.closed:
            port = self.closed[port[0]]
        return port

    def _add(self, part: Part) -> int:
        self.parts.append(part)
        self._snapshot = None
        return len(self.parts) - 1

    def __str__(self) -> str:
        return "an unnamed graph" if self.name is None else f"graph '{self.name}'"


def _is_operand(value: Any) -> bool:
    plain = isinstance(value, Signal | numbers.Number | np.generic | np.ndarray)
    return plain or is_expression(value) or np.ndim(value) > 0


def _apply(function: str, *operands: Any) -> Any:
    """The signal that is a formula's `function` of signals and constants."""
    if strangers := [x for x in operands if not _is_operand(x)]:
        raise TypeError(f"{function} takes signals and numbers, not {strangers[0]!r:.60}")
    zero = [isinstance(x, numbers.Complex) and not x for x in operands]  # where sum() starts
    if function in ("add", "subtract") and zero[1]:
        return operands[0]
    if function in ("add", "subtract") and zero[0]:
        return operands[1] if function == "add" else -operands[1]
    sheet = next(x for x in operands if isinstance(x, Signal))._sheet
    return (Condition if function.startswith(_TESTS) else Signal)(sheet, sheet.operate(function, operands))


def _operator(function: str, *, reflected: bool = False) -> Callable[..., Signal]:
    def method(*operands: Any) -> Any:
        if not all(map(_is_operand, operands)):
            return NotImplemented
        return _apply(function, *(reversed(operands) if reflected else operands))

    return method


def _refused(what: str, hint: str = "") -> Callable[..., NoReturn]:
    return lambda *operands: numpy_calls.unsupported(what, hint)


class Signal:
    """A wire of a graph. `>>` feeds it to a block or graph.

    Indexing, arithmetic, comparisons and NumPy's common functions, such as `np.log10` and `np.where`,
    add blocks and give new signals. `==` compares signals as objects.
    """

    _op_priority = 100  # so that SymPy leaves `a * x` to the signal

    def __init__(self, sheet: Sheet, port: Port) -> None:
        self._sheet, self._port = sheet, port

    def named(self, name: str) -> Signal:
        """Give this wire a `name`, for diagrams and analysis, and return it."""
        self._sheet.label(name, self._port)
        return self

    def _feed(self, signals: Sequence[Signal], item: Block | Diagram) -> Any:
        outputs = self._sheet.connect(signals, item)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def __rshift__(self, block: Any) -> Any:
        if isinstance(block, Block):
            return self._feed([self], block)
        if isinstance(block, Signal):
            raise TypeError(
                "a signal cannot be wired into a signal; to close a loop use feedback.close(signal)"
            )
        if cure := cure_for_target(block):
            raise TypeError(cure)
        return NotImplemented

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", reflected=True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", reflected=True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __neg__, __abs__, __invert__ = _operator("negative"), _operator("abs"), _operator("logical_not")
    real = property(_operator("real"), doc="The real part.")
    imag = property(_operator("imag"), doc="The imaginary part, as a real signal.")
    __floordiv__ = __rfloordiv__ = _refused("//", "Write np.floor(a / b). ")
    __float__ = _refused("A function of plain numbers, such as math.sin,")

    def conj(self) -> Signal:
        """The complex conjugate."""
        return Signal(self._sheet, self._sheet.operate("conj", [self]))

    conjugate = conj

    def __pos__(self) -> Signal:
        return self

    def __round__(self, decimals: int = 0) -> Any:
        return numpy_calls.call_function(_apply, np.round, [self, decimals], {})

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        return numpy_calls.call_ufunc(_apply, ufunc, method, given, options)

    def __array_function__(
        self, function: Any, types: object, given: Sequence[Any], options: Mapping[str, Any]
    ) -> Any:
        return numpy_calls.call_function(_apply, function, given, options)

    def __getitem__(self, lanes: int | slice | Sequence[int] | Array) -> Signal:
        return self._sheet.connect([self], Select(lanes))[0]

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "this is one signal; get its lanes with signal[k] or >> Split(n), or add them with LaneSum"
        )

    @printable
    def __repr__(self) -> str:
        item = self._sheet.parts[self._port[0]].item
        return f"<signal from {item.name or item} in {self._sheet}>"


class Feedback(Signal):
    """A signal that is used before it is defined; see `Graph.feedback`."""

    def close(self, signal: Signal) -> None:
        """Close the loop: from now on this is `signal`. It adds no delay."""
        self._sheet.close(self._port[0], signal)


class Condition(Signal):
    """The result of a comparison: a signal of ones and zeros."""

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a comparison of signals has a value for each sample, so if, and, or, max and min cannot use it; "
            "write np.where(x > 0, a, b), (0 < x) & (x < 1) or np.maximum(x, 0)"
        )


def diagram_of(block: Block) -> Diagram:
    """A diagram of one block or chain, with inputs as wide as the blocks demand."""
    blocks = block.blocks if isinstance(block, Chain) else (block,)
    sheet, width = Sheet(block.name if isinstance(block, Chain) else None), _demanded(blocks)
    signals = [sheet.input(name, width, None, adaptive=True) for name in _numbered("x", block.inputs)]
    for link in blocks:
        signals = sheet.connect(signals, link)
    for name, signal in zip(_numbered("y", block.outputs), signals, strict=True):
        sheet.output(name, signal)
    return sheet.snapshot()


def _demanded(blocks: Sequence[Block]) -> int | None:
    """The width that a series of blocks needs at its input, or None if it needs none in particular."""
    for block in blocks:
        if isinstance(block, Chain):
            return _demanded(block.blocks)
        if block.input_width is not None or block.coefficient_lanes is not None or not block.lanewise:
            return block.input_width
    return None


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{k}" for k in range(count)]


def _checked(name: object, what: str) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of {what} must be a non-empty string, not {name!r:.60}")
    return name


def _rate(rate: object, name: str) -> Fraction | None:
    if rate is None:
        return None
    if isinstance(rate, numbers.Rational) and int(rate.numerator) > 0:
        return Fraction(int(rate.numerator), int(rate.denominator))
    if isinstance(rate, numbers.Real) and 1e-9 <= float(rate) < np.inf:
        return Fraction(float(rate)).limit_denominator(10**9)
    raise GraphError(f"the rate of input '{name}' must be a positive number or Fraction, not {rate!r}")
