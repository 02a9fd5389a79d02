"""The equations that run in place of a tunable block's own, and read their numbers from memory."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Expression,
    Formula,
    Function,
    Linear,
    LinearMap,
    Op,
    Rule,
    Shape,
    Tape,
    Terms,
    Traced,
    UntraceableError,
    as_array,
)
from flow._check.lower import wire_shapes
from flow._ir.fused import Tuned, TunedCarrier, TunedFunction
from flow._passes.tunable.matrices import Reading, matrix_of, union
from flow._passes.tunable.trace import Trace, trace, traced_fields
from flow._passes.tunable.trials import MILD, trial

_TUNED_FIELDS: dict[type[Op], set[str]] = {
    Formula: {"parameters"},
    Carrier: {"cycles", "phases"},
    Function: {"parameters"},
}
"""What can change while it runs, of each operation but a sum or a matrix."""

_ZERO, _ONE = Expression("parameter"), Expression("parameter", position=1)
_NOTHING = Expression("real", (Expression("gain", (_ZERO, Expression("input"))),))  # even for a NaN
_ONES = Expression("add", (_NOTHING, _ONE))


@dataclass(eq=False)
class Tunable:
    """A block in the form in which it runs while it is tunable.

    Its *setting* is all the numbers that its tuned operations read, end to end. The weights of its
    `Tuned` maps come first, and share one `control` and its `editions`. The `rule` works the setting out from
    the coefficients. Where there is none, for the reason `why_no_rule`, `rebuilt_setting` reads it off the
    equations of a new block.
    """

    block: Block
    inputs: Sequence[Shape]
    equations: list[Equation]
    spans: dict[Op, slice]  # of the setting, for each tuned operation
    control: Array
    stays_zero: Array  # the places in the setting of the weights that would take a loop's delay away
    parameters: list[slice]  # the spans that hold formulas' parameters, which may be infinite
    editions: Array = field(default_factory=lambda: np.ones(2, np.int64))
    rule: Rule | None = None
    refuses_values: bool = True  # as for `Trace`
    assumed: Mapping[str, Any] = field(default_factory=dict)  # likewise
    why_no_rule: str = ""
    _declared: bool = True  # whether a new block's `tunable_equations` are read, or else its `equations`
    _outline: object = field(default=None, repr=False)
    _usual: Sequence[_Piece] = field(default=(), repr=False)  # as `_usual_pieces` gives them

    @property
    def ramps(self) -> bool:
        """Whether all its numbers can move gradually."""
        return not any(isinstance(op, TunedFunction) for op in self.spans)

    def rebuilt_setting(self, block: Block) -> Array | None:
        """Return the setting that makes it work as `block` does, or None if that has other terms."""
        pieces = _rebuilt(block, self.inputs, self._declared)
        if pieces is None:
            return None
        pieces = _padded(pieces, self._usual)
        if _outline(pieces) != self._outline:
            return None
        return np.concatenate([piece.matrix.weight for piece in pieces if piece.matrix])


class _Piece(NamedTuple):
    """An equation, with its `matrix` if that is to be tuned."""

    equation: Equation
    matrix: Terms | None = None
    is_parameter: bool = False


def tunable_form(block: Block, inputs: Sequence[Shape], closes_loop: bool) -> Tunable | None:
    """Return the block's tunable form, or None if it has none. If it `closes_loop`, it keeps its delay."""
    for declared in True, False:  # a block's `tunable_equations` may lose a delay that its `equations` keep
        try:
            form = _traced_form(_trace_tunable(block, inputs, declared), block, inputs, closes_loop)
        except UntraceableError as error:
            form = _rebuilt_form(block, inputs, closes_loop, declared, str(error))
        if form is None or not (closes_loop and _loses_delay(form)):
            return form
    return None


def _trace_tunable(block: Block, inputs: Sequence[Shape], declared: bool) -> Trace:
    """Trace every coefficient but those that reach a number that cannot change, such as an initial state."""
    keys = [key for key, values in block.coefficients().items() if values.size]
    found = trace(block, inputs, keys, tunable=declared)
    fixed = [
        array
        for op, *_ in found.equations
        for name, array in traced_fields(op)
        if name not in _TUNED_FIELDS.get(type(op), ())
    ]
    if not fixed:
        return found
    keys = [key for key, used in found.rule(fixed).uses().items() if not used.any()]
    return trace(block, inputs, keys, tunable=declared)


def _traced_form(found: Trace, block: Block, inputs: Sequence[Shape], closes_loop: bool) -> Tunable | None:
    if not found.values:
        return None
    with found.tape:
        pieces = _pieces(found.equations, found.shapes, lambda numbers: isinstance(numbers, Traced))
        form, arrays = _assembled(block, inputs, pieces, closes_loop, found.now)
    rule = found.rule(arrays)
    for op, span in form.spans.items():
        if isinstance(op, Tuned):
            signed_slots = 2 * rule.results[span] + (rule.signs[span] < 0)
            _, firsts, which = np.unique(signed_slots, return_index=True, return_inverse=True)
            op.alike = firsts[which]
    return dataclasses.replace(form, rule=rule, refuses_values=found.refuses_values, assumed=found.assumed)


def _rebuilt_form(
    block: Block, inputs: Sequence[Shape], closes_loop: bool, declared: bool, why: str
) -> Tunable | None:
    pieces = _rebuilt(block, inputs, declared)
    if pieces is None or not any(piece.matrix for piece in pieces):
        return None
    usual = _usual_pieces(block, inputs, declared)
    pieces = _padded(pieces, usual)
    form, _ = _assembled(block, inputs, pieces, closes_loop, np.asarray)
    outline = _outline(pieces)
    return dataclasses.replace(form, why_no_rule=why, _declared=declared, _outline=outline, _usual=usual)


def _usual_pieces(block: Block, inputs: Sequence[Shape], declared: bool) -> Sequence[_Piece]:
    """Return the pieces that the block has when no coefficient is zero, or none if it refuses such."""
    found = trial(block, *MILD)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a user's code may refuse in any way
        if found is not None:
            return _rebuilt(found.block, inputs, declared) or ()
    return ()


def _padded(pieces: list[_Piece], usual: Sequence[_Piece]) -> list[_Piece]:
    """Add as zeros the `usual` terms that a block has left out, so that it can ramp to them and back."""
    if [piece.equation.writes for piece in pieces] != [piece.equation.writes for piece in usual]:
        return pieces
    padded = []
    for piece, other in zip(pieces, usual, strict=True):
        if piece.matrix and other.matrix:
            zeros = Reading(other.matrix.weighted(np.zeros(len(other.matrix.row))), other.equation.reads)
            with contextlib.suppress(ValueError):  # they have other rates or widths
                matrix, reads = union([(1, zeros), (1, Reading(piece.matrix, piece.equation.reads))])
                piece = piece._replace(equation=piece.equation._replace(reads=tuple(reads)), matrix=matrix)
        padded.append(piece)
    return padded


def _rebuilt(block: Block, inputs: Sequence[Shape], declared: bool) -> list[_Piece] | None:
    """Return the pieces of a block of sums and formulas, in which any number may be about to change."""
    try:
        with Tape(keeps_zeros=True):
            equations = block.tunable_equations(inputs) if declared else block.equations(inputs)
    except ValueError:  # a zero that is kept may close a loop; if the fault is another, compiling says so
        return None
    if not all(isinstance(op, LinearMap | Formula) for op, *_ in equations):
        return None
    return _pieces(equations, wire_shapes(equations, inputs, block.shapes(inputs)), lambda _: True)


def _outline(pieces: Iterable[_Piece]) -> object:
    """Return all that the pieces say apart from the numbers that are tuned, in a form that compares."""
    outline: list[object] = []
    for (op, reads, writes, shapes), matrix, _ in pieces:
        outline.append((reads, writes, dict(shapes)))
        if matrix:
            outline.append((matrix.up, matrix.down, matrix.out_elements, matrix.in_elements))
            outline += [array.tobytes() for array in (matrix.row, matrix.read, matrix.column)]
        elif isinstance(op, Formula):
            outline.append((op.expression, tuple(op.lags)))
    return outline


def _pieces(
    equations: Sequence[Equation], shapes: dict[str, Shape], moves: Callable[[Any], bool]
) -> list[_Piece]:
    """Find the matrices to tune: those whose numbers `moves` picks, or all in a block of nothing else."""
    only_maps = all(isinstance(op, LinearMap) for op, *_ in equations)
    pieces = []
    for equation in equations:
        if isinstance(equation.op, LinearMap):
            matrix = matrix_of(equation, shapes)
            pieces.append(_Piece(equation, matrix if only_maps or moves(matrix.weight) else None))
        elif isinstance(equation.op, Formula) and any(map(moves, equation.op.parameters)):
            pieces += _parameters_as_wires(equation, equation.op, shapes, moves)
        else:
            pieces.append(_Piece(equation))
    return pieces


def _parameters_as_wires(
    equation: Equation, op: Formula, shapes: dict[str, Shape], moves: Callable[[Any], bool]
) -> list[_Piece]:
    """Feed a formula each parameter that moves on a wire, which is a wire of ones times tuned weights."""
    pace, ones = equation.reads[0], f"ones for {equation.writes[0]}"
    one = Shape(shapes[pace].width)
    pieces = [_Piece(Equation(Formula(_ONES, [np.zeros(()), np.ones(())]), (pace,), (ones,), {ones: one}))]
    reads, parameters, wired = list(equation.reads), list(op.parameters), {}
    for position, values in enumerate(op.parameters):
        if moves(values):
            values = as_array(values)
            wire = f"parameter {position} of {equation.writes[0]}"
            shape = Shape(values.size if values.ndim else None, values.dtype.kind == "c")
            linear = Linear(Terms.of([one], shape, np.arange(values.size), 0, 0, values))
            feeding = Equation(linear, (ones,), (wire,), {wire: shape})
            pieces.append(_Piece(feeding, matrix_of(feeding, {ones: one, wire: shape}), is_parameter=True))
            wired[Expression("parameter", position=position)] = Expression("input", position=len(reads))
            reads.append(wire)
            parameters[position] = np.zeros(())
    lags = (*op.lags, *(0 for _ in wired)) if op.lags else ()
    formula = Formula(op.expression.substituted(lambda leaf: wired.get(leaf, leaf)), parameters, lags)
    return [*pieces, _Piece(equation._replace(op=formula, reads=tuple(reads)))]


def _assembled(
    block: Block,
    inputs: Sequence[Shape],
    pieces: Sequence[_Piece],
    closes_loop: bool,
    now: Callable[[Any], Array],
) -> tuple[Tunable, list[Any]]:
    """Put the tuned operations in. Return the form, and the arrays that make up its setting.

    `now` gives the present real numbers of such an array.
    """
    arrays = [piece.matrix.weight for piece in pieces if piece.matrix]
    size = sum(map(len, arrays))
    form = Tunable(block, inputs, [], {}, np.zeros(1 + 2 * size), np.zeros(0, int), [])
    first = 0
    for equation, matrix, is_parameter in pieces:
        op = equation.op
        if matrix:
            late = [False] * len(matrix.down)
            if closes_loop and not is_parameter:
                late, places = _late_reads(matrix, now(matrix.weight))
                form.stays_zero = np.append(form.stays_zero, first + places)
            pattern = dataclasses.replace(matrix, weight=np.ones(len(matrix.row)))
            op = Tuned(pattern, form.control, first, late, form.editions, is_parameter)
            form.spans[op] = slice(first, first + len(matrix.row))
            first += len(matrix.row)
            if is_parameter:
                form.parameters.append(form.spans[op])
        elif any(True for _ in traced_fields(op)):
            op, array = _tuned_operation(op, now)
            arrays.append(array)
            form.spans[op] = slice(size, size + len(now(array)))
            size = form.spans[op].stop
        form.equations.append(equation._replace(op=op))
    return form, arrays


def _late_reads(matrix: Terms, weights: Array) -> tuple[list[bool], Array]:
    """Say which wires a matrix reads only late at present, and find its terms on their present samples."""
    at_once = matrix.places().age == 0
    late = np.ones(len(matrix.down), bool)
    late[matrix.read[at_once & (weights != 0)]] = False
    return late.tolist(), np.flatnonzero(at_once & late[matrix.read])


def _tuned_operation(op: Op, now: Callable[[Any], Array]) -> tuple[Op, Any]:
    """Return the tuned form of a carrier or a function, and its part of the setting."""
    if isinstance(op, Carrier):
        cycles = op.cycles if isinstance(op.cycles, Traced) else np.array(op.cycles, float)
        control = np.zeros(1 + 4 * len(cycles))
        return TunedCarrier(control, op.mixes), np.concatenate([cycles, as_array(op.phases)])
    assert isinstance(op, Function)
    parameters = now(op.parameters).view(op.parameters.dtype).reshape(op.parameters.shape)
    fields = {each.name: getattr(op, each.name) for each in dataclasses.fields(op)}
    fields["parameters"] = parameters
    return TunedFunction(**fields), op.parameters


def _loses_delay(form: Tunable) -> bool:
    """Say whether the form passes an input on at once where the block does not."""
    for i in range(form.block.inputs):
        reached, before = {f"x{i}"}, 0
        while len(reached) > before:
            before = len(reached)
            for op, reads, writes, _ in form.equations:
                now = [read for read, x in enumerate(reads) if x in reached]
                reached |= {y for k, y in enumerate(writes) if any(op.feedthrough(read, k) for read in now)}
        if any(f"y{o}" in reached and not form.block.feedthrough(i, o) for o in range(form.block.outputs)):
            return True
    return False
