"""Run a block's own code on stand-in coefficients, to find how its equations' numbers follow from them."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import blocks
from blocks import Block
from blocks.model import (
    Array,
    Equation,
    LinearMap,
    Op,
    Rule,
    Shape,
    Tape,
    Traced,
    UntraceableError,
)
from flow._check.lower import wire_shapes
from flow._passes.tunable.matrices import Reading, combination, matrix_of
from flow._passes.tunable.trials import steady_attributes

_AGREEMENT = 1e-9  # of a traced number with the real one, relative to the largest; only rounding parts them
_STRUCTURE = {"name", *Block.__annotations__}  # attributes of every block, which are not its coefficients


@dataclass
class Trace:
    """A block's `equations`, in which each number that follows from the traced `values` is `Traced`.

    Work on those inside `with trace.tape`. `refuses_values` says whether the block's constructor or
    its `check` may refuse a finite value, so that they have to be asked about each new one. The trace
    holds only for coefficients from which the constructor works out the `assumed` attributes.
    """

    tape: Tape
    values: dict[str, Array]
    equations: list[Equation]
    shapes: dict[str, Shape]
    refuses_values: bool
    assumed: Mapping[str, Any]

    def rule(self, arrays: Iterable[Any]) -> Rule:
        """Return the rule that gives the real numbers of these arrays, end to end."""
        slots = [Traced.of(self.tape, array).slots for array in arrays]
        slots = [each if each.dtype.kind == "c" else each.astype(float) for each in slots]
        return self.tape.rule(np.concatenate([np.zeros(0), *real_numbers(slots)]))

    def now(self, array: Any) -> Array:
        """Return the real numbers of a traced array, for the block's present coefficients."""
        with np.errstate(all="ignore"):
            return np.asarray(self.rule([array]).evaluate(real_numbers(self.values.values())))


def real_numbers(arrays: Iterable[Array]) -> list[Array]:
    """Flatten each array into real numbers, as a `Rule` takes them."""
    return [array.ravel().view(float) for array in arrays]


def traced_fields(op: Op) -> Iterator[tuple[str, Traced]]:
    """Yield the traced arrays that an operation other than a sum or a matrix holds, each with its field."""
    for field, value in vars(op).items():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, Traced):
                yield field, item


def is_built_in(block: Block) -> bool:
    return getattr(blocks, type(block).__name__, None) is type(block)


def trace(block: Block, inputs: Sequence[Shape], keys: Iterable[str], *, tunable: bool = False) -> Trace:
    """Trace the parameters `keys` through a block's `equations`, or through its `tunable_equations`.

    The constructor is traced too if it can be, since it may work out numbers that the equations use.
    Otherwise the equations see only the constructor's arguments, so they cannot use a stale number.
    Failing that, they also see the attributes that seem not to depend on the coefficients.
    UntraceableError says why there is no trace.
    """
    parameters = block.parameters()
    values = {key: np.asarray(parameters[key]) for key in keys}
    reason = ""
    for assumed in _assumptions(block, values):
        tape = Tape()
        try:
            with tape:
                given = _stand_ins(tape, values)
                stand_in = _constructed(block, given) if assumed is None else _copied(block, assumed | given)
                equations = stand_in.tunable_equations(inputs) if tunable else stand_in.equations(inputs)
            refuses = assumed is not None or _check_reads_values(block, inputs, values)
            shapes = wire_shapes(equations, inputs, block.shapes(inputs))
            found = Trace(tape, values, equations, shapes, refuses, assumed or {})
            if not is_built_in(block):  # the tests hold those to their traces
                _verify(found, block.tunable_equations(inputs) if tunable else block.equations(inputs))
            return found
        except UntraceableError as error:
            reason = str(error)
        except Exception as error:  # the block's code, or a library that it calls, wants a true array
            # A copy fails so if it lacks what the constructor works out, which is not the cause.
            reason = reason or f"with stand-in coefficients, {error}"
    raise UntraceableError(reason)


def _assumptions(block: Block, keys: Iterable[str]) -> Iterator[dict[str, Any] | None]:
    """Yield None, to trace the constructor, and then which of its results a copy of the block may have."""
    yield None
    yield {}
    if block.coefficients().keys() >= set(keys):  # the trials vary no other parameters
        steady = steady_attributes(block)
        if derived := steady.keys() - _STRUCTURE - block.parameters().keys():
            yield {key: steady[key] for key in derived}


def _stand_ins(tape: Tape, values: Mapping[str, Array]) -> dict[str, Traced]:
    return {key: Traced.standing_for(tape, key, array) for key, array in values.items()}


def _constructed(block: Block, stand_ins: Mapping[str, Traced]) -> Block:
    return type(block)(**{**block.parameters(), **stand_ins}, name=block.name)


def _copied(block: Block, attributes: Mapping[str, Any]) -> Block:
    """Copy a block with these `attributes`, and without anything else that its constructor worked out."""
    kind, kept = type(block), _STRUCTURE | block.parameters().keys() | attributes.keys()
    for key in vars(block).keys() - kept:
        if hasattr(kind, key) and not isinstance(getattr(kind, key), functools.cached_property):
            raise UntraceableError(f"its constructor needs the value of a coefficient, and sets {key}")
    copy = object.__new__(kind)
    vars(copy).update({key: value for key, value in vars(block).items() if key in kept}, **attributes)
    return copy


def _check_reads_values(block: Block, inputs: Sequence[Shape], values: Mapping[str, Array]) -> bool:
    """Say whether the `check` of a user's block may depend on the values of its coefficients."""
    if is_built_in(block):
        return False
    with contextlib.suppress(Exception):
        with Tape() as tape:
            inspect.unwrap(type(block).check)(_constructed(block, _stand_ins(tape, values)), inputs)
        return False
    return True


def _verify(found: Trace, real: Sequence[Equation]) -> None:
    """Refuse a trace that misses the real equations, as when code treats a stand-in unlike an array."""
    with found.tape:
        if len(real) != len(found.equations) or not all(
            _agree(found, ours, theirs) for ours, theirs in zip(found.equations, real, strict=True)
        ):
            found.tape.fail("its equations treat a stand-in otherwise than the coefficient")


def _agree(found: Trace, ours: Equation, theirs: Equation) -> bool:
    if ours.writes != theirs.writes:
        return False
    if isinstance(ours.op, LinearMap) and isinstance(theirs.op, LinearMap):
        traced, real = matrix_of(ours, found.shapes), matrix_of(theirs, found.shapes)
        traced = traced.weighted(found.now(traced.weight))
        error = combination([(1, Reading(traced, ours.reads)), (-1, Reading(real, theirs.reads))]).terms
        return bool((np.abs(error.weight) <= _AGREEMENT * np.abs(real.weight).max(initial=0)).all())
    if type(ours.op) is not type(theirs.op) or ours.reads != theirs.reads:
        return False
    fields = zip(vars(ours.op).items(), vars(theirs.op).values(), strict=True)
    # A carrier's real cycles are fractions modulo 1, which its traced ones are not.
    return all(field == "cycles" or _same(found, mine, real) for (field, mine), real in fields)


def _same(found: Trace, traced: Any, real: Any) -> bool:
    if isinstance(traced, Traced):
        (wanted,) = real_numbers([np.asarray(real, np.result_type(traced.dtype, float))])
        return np.allclose(found.now(traced), wanted, _AGREEMENT, _AGREEMENT, equal_nan=True)
    if isinstance(traced, list | tuple):
        return len(traced) == len(real) and all(map(functools.partial(_same, found), traced, real))
    if isinstance(traced, np.ndarray):
        return np.array_equal(traced, real, equal_nan=True)
    return bool(traced == real)
