"""Tunable blocks, whose weights are in the state, and the functions that set those."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocks.model import NO_INTEGER_FORM, Array, Format, Formula, NotWordsError, Op, Shape
from flow._backend.c import formulas, text
from flow._backend.c.arithmetic import Accumulator
from flow._backend.c.carrier import TAU, mixed
from flow._backend.c.linear import sparse
from flow._backend.c.module import Kernel, Module, Setter
from flow._backend.c.text import Lines, affine, cast, counted
from flow._backend.c.user import numbers
from flow._ir.fused import Tuned, TunedCarrier
from flow._ir.net import Node


@dataclass(eq=False)
class TunedFormula(Op):
    """A `formula` whose first parameters are those of a setter, in its order."""

    formula: Formula

    linear = False
    time_invariant = False

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(NO_INTEGER_FORM)

    def checked(self, reads: Any, writes: Any, ratios: Any) -> Op:
        self.formula.checked(reads, writes, ratios)
        return self


def _ramped(module: Module, node: Node[Any], name: str, kind: str, chosen: Array) -> Lines:
    """Keep the `chosen` numbers of a node's setting in the state; and give what moves them on a sample."""
    setter, source, factor, divisor = module.settings[node.item]
    size, now = len(chosen), f"state->{name}"
    module.declare(node, name, kind, (size,), "its coefficients at the latest sample")
    goal = module.field(node, "goal", kind, (size,), "where they are going")
    slope = module.field(node, "slope", kind, (size,), "how far they are from there, for each sample to go")
    left = module.field(node, "left", "int", (), "samples to go")

    def picked(role: str, places: Array) -> str:
        steps = np.unique(np.diff(places))
        if len(steps) > 1:
            return f"given[{module.table(node, role, places, text.narrowest(places))}[k]]"
        return f"given[{affine((int(steps.sum()), 'k'), int(places[0]))}]"

    value = picked("sources", source[chosen])
    if (factor[chosen] != 1).any():
        value = f"{module.per_lane(node, 'factors', factor[chosen], 'double', 'k')} * {value}"
    if (divisor[chosen] != len(given_numbers(setter)) - 1).any():
        value += f" / {picked('divisors', divisor[chosen])}"
    moving = [
        f"{goal}[k] = {cast(value, 'double', kind)};",
        f"{slope}[k] = ramp > 1 ? ({now}[k] - {goal}[k]) / ({kind})ramp : 0;",
        f"{now}[k] = ramp > 1 ? {now}[k] : {goal}[k];",
    ]
    setter.body += [*counted("k", size, moving), f"{left} = ramp > 1 ? ramp : 0;"]
    sliding = counted("k", size, [f"{now}[k] = {goal}[k] + {slope}[k] * ({kind}){left};"])
    return text.braced(f"if ({left} > 0)", [f"{left}--;", *sliding])


class _FromState(Accumulator):
    """Its weights are places in a setting, from 1, or 0 for the last. Its tables lie in one array."""

    def __init__(self, kind: str, stored: str, name: str) -> None:
        super().__init__(kind, stored)
        self.name, self.places = name, list[int]()

    def weight(
        self,
        module: Module,
        node: Node[Any],
        role: str,
        weights: Array,
        indices: Sequence[str],
        about: str = "",
    ) -> float | str:
        steps = [(int(np.prod(weights.shape[k + 1 :])), index) for k, index in enumerate(indices)]
        first = len(self.places)
        self.places += np.ravel(weights).astype(int).tolist()
        return f"state->{self.name}[{affine(*steps, first)}]"


def map_kernel(module: Module, node: Node[Tuned]) -> Kernel:
    op, terms = node.item, node.item.matrix
    _, source, factor, divisor = module.settings[op]
    # Weights that are always equal get one place, so that lanes can share their taps.
    _, first, alike = np.unique(
        np.c_[source, factor, divisor], axis=0, return_index=True, return_inverse=True
    )
    places = dataclasses.replace(terms, weight=first[alike.ravel()][:-1] + 1.0).select(factor[:-1] != 0)
    sums = _FromState(module.working_kind(node), module.kind(node.outputs[0]), module.named(node, "weights"))
    kernel = sparse(module, node, places, sums, singly=True)
    if sums.places:
        kernel.body[:0] = _ramped(module, node, sums.name, sums.kind, np.array(sums.places) - 1)
    kernel.about = "tunable weights"
    return kernel


def carrier_kernel(module: Module, node: Node[TunedCarrier]) -> Kernel:
    """Its setting has each lane's frequency in cycles per sample, and then each one's phase."""
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    lanes, name = y.shape.lanes, module.named(node, "tuning")
    turns = module.field(node, "turns", "uint64_t", (lanes,), "each lane's angle, in 2^-64 of a turn")
    turning = [
        f"const double angle = {TAU} * ldexp((double){turns}[k], -64) + state->{name}[k + {lanes}];",
        "const double c = cos(angle), s = sin(angle);",
        *mixed(module, x if op.mixes else None, y, "double"),
        f"{turns}[k] += 2 * (uint64_t)whole_of(ldexp(state->{name}[k] - rint(state->{name}[k]), 63));",
    ]
    body = _ramped(module, node, name, "double", np.arange(2 * lanes)) + counted("k", lanes, turning)
    return Kernel(f"a tunable {'mixer' if op.mixes else 'oscillator'}", y.rate, body)


def formula_kernel(module: Module, node: Node[TunedFormula]) -> Kernel:
    setter, kind = module.settings[node.item].setter, module.working_kind(node)
    size, first, spelled = len(given_numbers(setter)) - 1, 0, []
    held = module.field(node, "constants", kind, (size,), "the constants of its formula")
    setter.body += counted("k", size, [f"{held}[k] = {cast('given[k]', 'double', kind)};"])
    for values in setter.values.values():
        parts = 1 + np.iscomplexobj(values)
        spelled.append(
            tuple(f"{held}[{affine((parts * (values.size > 1), 'k'), first + k)}]" for k in range(parts))
        )
        first += parts * values.size
    return formulas.formula_kernel(
        module, Node(node.name, node.item.formula, node.inputs, node.outputs), spelled
    )


def given_numbers(setter: Setter) -> Array:
    """What its array `given` holds, for its present values."""
    pieces = [numbers(np.ravel(values)) for values in setter.values.values()]
    if setter.fs is not None:
        pole = np.exp(2j * np.pi * np.ravel(setter.values["frequency"]) / setter.fs)
        pieces.append(numbers(np.stack(np.broadcast_arrays(pole, pole * setter.values["gain"]), -1)).ravel())
    return np.concatenate([*pieces, [1.0]])


def _gathered(setter: Setter, arguments: dict[str, str], sizes: dict[str, int]) -> Lines:
    """Declare `given`."""
    total, starts = (
        len(given_numbers(setter)),
        dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False)),
    )
    lines = [f"double given[{total}];"]
    for key, size in sizes.items():
        copying = f"memcpy({affine((1, 'given'), starts[key])}, {arguments[key]}, {size} * sizeof *given);"
        lines.append(copying if size > 1 else f"given[{starts[key]}] = {arguments[key]};")
    if setter.fs is not None:
        first, gain = sum(sizes.values()), setter.values["gain"]
        parts = 1 + np.iscomplexobj(gain)
        frequency = f"given[{affine((int(sizes['frequency'] > 1), 'k'), starts['frequency'])}]"
        re, im = (f"given[{affine((parts * (gain.size > 1), 'k'), starts['gain'] + k)}]" for k in (0, 1))
        values = [
            "c",
            "s",
            f"c * {re}" + f" - s * {im}" * (parts - 1),
            f"s * {re}" + f" + c * {im}" * (parts - 1),
        ]
        poles = [f"const double angle = {TAU} * {frequency} / {text.literal(setter.fs, 'double')};"]
        poles += ["const double c = cos(angle), s = sin(angle);"]
        poles += [f"given[4 * k + {first + k}] = {value};" for k, value in enumerate(values)]
        lines += counted("k", (total - first) // 4, poles)
    return [*lines, f"given[{total - 1}] = 1;"]


def setters(module: Module) -> Lines:
    """Their definitions. This declares them too, and has `reset` call them with the graph's own values."""
    lines: Lines = []
    for setter in dict.fromkeys(setting.setter for setting in module.settings.values()):
        name, initial = module.unique(f"{module.prefix}_set_{{}}", setter.name), Lines()
        sizes = {key: numbers(np.ravel(values)).size for key, values in setter.values.items()}
        arguments = {key: f"new_{text.stem(key)}" for key in sizes}
        if len(set(arguments.values())) < len(sizes):
            arguments = {key: f"{argument}_{k}" for k, (key, argument) in enumerate(arguments.items())}
        for values in setter.values.values():
            flat = numbers(np.ravel(values))
            initial.append(
                text.literal(flat[0], "double")
                if len(flat) == 1
                else module.unique("{}_initial", setter.name)
            )
            if len(flat) > 1:
                module.constant(initial[-1], flat, "double")
        listed = [
            f"const double {arguments[k]}[{n}]" if n > 1 else f"double {arguments[k]}"
            for k, n in sizes.items()
        ]
        listed = [f"{module.prefix}_state *state", *listed, *["int ramp"] * setter.ramps]
        head = f"void {name}({', '.join(listed)})"
        shapes = [
            f"{text.plain(key)} is {'complex' if np.iscomplexobj(v) else 'real'}"
            + f", of shape {v.shape}" * bool(v.ndim)
            for key, v in setter.values.items()
        ]
        about = f"Retune {text.quoted(setter.name)}: {'; '.join(shapes)}."
        about += " It gets there in `ramp` of its samples, or at once for 0." * setter.ramps
        module.declarations += ["", *text.comment(about), head + ";"]
        module.resets.append(f"{name}({', '.join(['state', *initial, *['0'] * setter.ramps])});")
        unused = [f"(void){word};" for word in ("state", *arguments.values(), *["ramp"] * setter.ramps)]
        body = _gathered(setter, arguments, sizes) + setter.body if setter.body else unused
        lines += ["", *text.function(head, body)]
    return lines
