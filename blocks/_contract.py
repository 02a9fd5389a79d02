"""What follows from a block's equations, and the checks that keep a user's block from misleading a kernel."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.model import MAX_SIZE, Equation, Formula, Function, Shape, coefficients, weighted_sum, whole
from blocks.model._operations import OPERATIONS

if TYPE_CHECKING:
    from blocks._block import Block

Method = Callable[["Block", Sequence[Shape]], Any]


def built_in(item: Any) -> bool:
    """Whether a class or function is this package's own. The tests hold those to the contract."""
    return bool(item.__module__.startswith("blocks._"))


def settle_own(block: Block) -> None:
    """Check the ports, rate and coefficients of a user's block, as built-in constructors do."""
    kind = type(block).__name__
    block.inputs = whole(block.inputs, f"{kind} inputs")
    block.outputs = whole(block.outputs, f"{kind} outputs")
    if not isinstance(block.rate, int | Fraction | np.integer) or block.rate <= 0:
        raise ValueError(f"{kind} rate must be a positive whole number or Fraction, not {block.rate!r}")
    block.rate = Fraction(int(block.rate.numerator), int(block.rate.denominator))
    for key, axes in block.coefficient_axes.items():
        setattr(block, key, coefficients(block._kept(key), f"{kind} {key}", (axes, axes + 1)))


def check_arguments(block: Block, arguments: Mapping[str, Any]) -> None:
    """Raise TypeError unless these arguments build a user's block again."""
    kind = type(block)
    advice = f"the constructor of {kind.__name__} must take name=, and keep every argument as given"
    try:
        copy = kind(**arguments)
    except TypeError as error:
        raise TypeError(f"{advice}: {error}") from None
    if copy != block:
        raise TypeError(f"{advice}, but the arguments of {block!r} build {copy!r}")


def example_equations(block: Block) -> list[Equation] | None:
    """The block's equations for some inputs that it accepts, if any are found."""
    first = block.input_width or block.coefficient_lanes or (16 if block.wants_lanes else None)
    for width in first, *(1 << k for k in range(MAX_SIZE.bit_length())):
        inputs = [Shape(width)] * block.inputs
        try:
            inspect.unwrap(type(block).check)(block, inputs)
            return block.equations(inputs)
        except ValueError:
            continue
    return None


def is_linear(equations: Sequence[Equation]) -> bool:
    return all(equation.op.linear for equation in equations)


def passed_at_once(equations: Sequence[Equation]) -> dict[str, set[str]]:
    """For each wire that is written, the wires whose present samples it depends on."""
    found: dict[str, set[str]] = {}
    for op, reads, writes, _ in equations:
        for write, y in enumerate(writes):
            found[y] = {x for read, x in enumerate(reads) if op.feedthrough(read, write)}
    for middle, sources in found.items():
        for others in found.values():
            if middle in others:
                others |= sources
    return found


def guard(kind: type[Block]) -> dict[str, Method]:
    """The methods of a user's class that the compiler relies on, made to check their own results."""
    shapes, check, equations = kind.shapes, kind.check, kind.equations

    @functools.wraps(shapes)
    def safe_shapes(block: Block, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        try:
            return _outputs(block, shapes(block, inputs)) if type(block) is kind else shapes(block, inputs)
        except ValueError:  # `check` says why, once the inputs are final
            return (Shape(),) * block.outputs

    @functools.wraps(check)
    def full_check(block: Block, inputs: Sequence[Shape]) -> None:
        check(block, inputs)
        if type(block) is kind:
            _check_claims(block, block.equations(inputs))

    @functools.wraps(equations)
    def safe_equations(block: Block, inputs: Sequence[Shape]) -> list[Equation]:
        if type(block) is not kind:
            return equations(block, inputs)
        try:
            outputs = _outputs(block, shapes(block, inputs))
            return _verified(block, inputs, outputs, equations(block, inputs))
        except (TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise ValueError(f"the equations of {kind.__name__} fail with {error!r}") from error

    return {"shapes": safe_shapes, "check": full_check, "equations": safe_equations}


def guard_tunable(equations: Method) -> Method:
    """A user's `tunable_equations`, made to check its own results."""

    @functools.wraps(equations)
    def safe_equations(block: Block, inputs: Sequence[Shape]) -> list[Equation]:
        return _verified(block, inputs, block.shapes(inputs), equations(block, inputs))

    return safe_equations


def _outputs(block: Block, shapes: Any) -> tuple[Shape, ...]:
    if isinstance(shapes, Shape) or not isinstance(shapes, list | tuple) or len(shapes) != block.outputs:
        raise ValueError(f"shapes() must give a tuple of {block.outputs} Shape(s), not {shapes!r:.60}")
    return tuple(map(_shape, shapes))


def _shape(shape: Any) -> Shape:
    if not isinstance(shape, Shape) or not isinstance(shape.width, int | np.integer | None):
        raise ValueError(f"a wire's shape is Shape(width, complex) with a whole width, not {shape!r:.60}")
    width = None if shape.width is None else whole(shape.width, "a wire's width", high=MAX_SIZE)
    return shape if shape.frames > 1 else Shape(width, bool(shape.complex))


def _check_claims(block: Block, equations: Sequence[Equation]) -> None:
    if block.linear and not is_linear(equations):
        raise ValueError("it declares linear = True, but its equations are not linear; remove that")
    now = passed_at_once(equations)
    for i, o in np.ndindex(block.inputs, block.outputs):
        if f"x{i}" in now[f"y{o}"] and not block.feedthrough(i, o):
            raise ValueError(
                f"its equations pass x{i} to y{o} at once, but feedthrough({i}, {o}) is False; "
                "delay that path, or make feedthrough return True"
            )


def _verified(
    block: Block, inputs: Sequence[Shape], outputs: Sequence[Shape], equations: Any
) -> list[Equation]:
    """The equations with their numbers in plain form, unless a kernel could not safely run them."""
    if not isinstance(equations, list) or not all(isinstance(each, Equation) for each in equations):
        raise ValueError(f"equations() must give a list of Equation, not {equations!r:.60}")
    given = {f"x{k}": shape for k, shape in enumerate(inputs)}
    ports = given | {f"y{k}": shape for k, shape in enumerate(outputs)}
    _check_names(equations, given, ports)
    declared = {wire: _shape(shape) for each in equations for wire, shape in each.shapes.items()}
    shapes = {wire: outputs[0] for each in equations for wire in each.writes} | declared | ports
    result = []
    for op, reads, writes, _ in equations:
        try:
            _check_kind(op, reads, writes)
            if isinstance(op, Function):
                shapes["state"] = op.state_shape(shapes[writes[0]])
            ratios = [block.rate if wire in given else Fraction(1) for wire in reads]
            op = op.checked([shapes[x] for x in reads], [shapes[y] for y in writes], ratios)
        except ValueError as error:
            raise ValueError(f"in the equation for '{', '.join(writes)}', {error}") from None
        result += _with_lags_as_delays(Equation(op, tuple(reads), tuple(writes), shapes), shapes)
    for wire, sources in passed_at_once(result).items():
        if wire in sources:
            raise ValueError(f"'{wire}' depends on its own present sample; give that path a lag of 1 or more")
    return result


def _with_lags_as_delays(equation: Equation, shapes: dict[str, Shape]) -> list[Equation]:
    """Give a formula a delay for each lag, since loops cannot run lags. The new wires are put in `shapes`."""
    op = equation.op
    if not isinstance(op, Formula) or not op.lags:
        return [equation]
    delays, reads = [], list(equation.reads)
    for read, (source, lag) in enumerate(zip(equation.reads, op.lags, strict=True)):
        if lag:
            reads[read] = f"input {read} of {equation.writes[0]}"
            shapes[reads[read]] = shapes[source]
            delays.append(weighted_sum(reads[read], (1.0, source, lag))._replace(shapes=shapes))
    return [*delays, equation._replace(op=dataclasses.replace(op, lags=()), reads=tuple(reads))]


def _check_names(
    equations: Sequence[Equation], given: Mapping[str, Shape], ports: Mapping[str, Shape]
) -> None:
    """Each output and each wire that is read must be written once, or be one of the `given` inputs."""
    written = [wire for each in equations for wire in each.writes]
    for wire in written:
        if wire in given or written.count(wire) > 1:
            raise ValueError(f"its equations write '{wire}', which is an input or is written already")
        if wire not in ports and re.fullmatch(r"[xy]\d+", wire):
            raise ValueError(f"its equations write '{wire}', which is not one of its outputs; rename it")
    for wire in (*ports, *(wire for each in equations for wire in each.reads)):
        if wire not in given and wire not in written:
            raise ValueError(f"no equation writes '{wire}'; its wires are {', '.join([*given, *written])}")


def _check_kind(op: Any, reads: Sequence[str], writes: Sequence[str]) -> None:
    """The operation must be one that the back ends know, and only a `Function` may have a state."""
    if type(op) not in OPERATIONS:
        raise ValueError(
            f"{type(op).__name__} is not an operation of blocks.model. Use one of those, "
            "such as WeightedSum or Formula, or Function for code of your own"
        )
    if isinstance(op, Function):
        if len(writes) < 2 or writes[-1] != "state" or "state" in reads:
            raise ValueError('a Function must write its outputs and then "state", which nothing may read')
    elif "state" in (*reads, *writes):
        raise ValueError("the name 'state' is kept for the state of a Function; rename it")
    elif len(writes) != 1:
        raise ValueError("it must read at least one wire and write exactly one")
