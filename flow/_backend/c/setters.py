"""The functions that give tunable blocks new coefficients. Each is its block's rule, written out in C."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks import Block
from blocks.model import Array, Equation, Formula, Op, Rule
from flow._backend.c import text
from flow._backend.c.module import Module, Setter, Setting
from flow._backend.c.stack import SEPARATE
from flow._backend.c.text import Lines, affine, counted
from flow._check.flatten import Flat
from flow._errors import GraphError, warn
from flow._ir.net import Node
from flow._passes.tunable import Tunable, tunable_blocks, why_not_tunable
from flow._passes.tunable.guess import guessed_rule
from flow._passes.tunable.trace import real_numbers
from flow._passes.tunable.trials import alters_coefficients

_LIBM = "pow sqrt exp expm1 log log1p sin cos tan asin acos atan2 sinh cosh tanh hypot floor"
_FUNCTIONS = {name: name + "({all})" for name in _LIBM.split()} | {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "abs": "fabs({0})",
    "round": "rint({0})",
    "minimum": "fmin({all})",
    "maximum": "fmax({all})",
    "less": "{0} < {1}",
    "equal": "{0} == {1}",
    "where": "{0} != 0 ? {1} : {2}",
}
"""How each function of a rule is spelled."""


def tunable_equations(
    flat: Flat, tunable: Sequence[str]
) -> tuple[dict[str, list[Equation]], dict[Op, Setting]]:
    """Return the equations that stand in for each tunable block's own, and each operation's setting."""
    equations: dict[str, list[Equation]] = {}
    settings: dict[Op, Setting] = {}
    setters: dict[int, Setter] = {}  # every use of one block has the same setter
    for node, form in tunable_blocks(flat, [tunable] if isinstance(tunable, str) else tunable).items():
        block = node.item
        rule = None if form is None else form.rule or guessed_rule(form)
        if form is None or rule is None:
            why = f"its weights cannot be traced: {form.why_no_rule}" if form else why_not_tunable(node)
            raise GraphError(
                f"'{node.name}' cannot be tunable in C, since {why}. Write its equations in NumPy's "
                "arithmetic, or draw it with gains, filters and formulas and make those tunable",
                [node.name],
            )
        if id(block) not in setters:
            _warn_of_doubts(node, form)
            values = {key: block.coefficients()[key] for key in rule.sizes}
            is_formula = bool(form.parameters) and _is_formula(block.equations(node.reads))
            setters[id(block)] = Setter(node.name, values, form.ramps, ramps_apart=is_formula)
        # The kernels never read `control`, but the check of word lengths does.
        weights = form.control[1:].reshape(2, -1)[0]
        with np.errstate(all="ignore"):
            weights[:] = rule.evaluate(real_numbers(setters[id(block)].values.values()))[: len(weights)]
        slots = rule.results.copy()
        slots[form.stays_zero] = rule.zero
        for op, span in form.spans.items():
            is_parameter = span in form.parameters
            settings[op] = Setting(setters[id(block)], rule, slots[span], rule.signs[span], is_parameter)
        equations[node.name] = form.equations
    return equations, settings


def _warn_of_doubts(node: Node[Block], form: Tunable) -> None:
    """Warn wherever a block's setter may do otherwise than a retune, with values that the block accepts."""
    if form.rule is None:
        warn(
            f"the weights of '{node.name}' cannot be traced: {form.why_no_rule}. Its setter in C takes them "
            "to be simply its coefficients, as they were for all the values tried; to be sure of that, "
            "write its equations in NumPy's arithmetic"
        )
    if form.assumed:
        warn(
            f"the constructor of '{node.name}' cannot be traced. Its setter in C takes it that "
            f"{', '.join(sorted(form.assumed))} will not change, as for all the values tried; to be sure "
            "of that, write the constructor in NumPy's arithmetic"
        )
    if form.refuses_values and alters_coefficients(node.item):
        warn(
            f"the constructor of '{node.name}' alters its coefficients in a way that cannot be traced, so "
            "its setter in C does not; give the setter values as the block would keep them"
        )


def _is_formula(equations: Sequence[Equation]) -> bool:
    return len(equations) == 1 and isinstance(equations[0].op, Formula)


def given(module: Module, owner: str, slots: Array, signs: Array | None = None) -> str:
    """Spell number k of some `slots` of a rule, for a loop in the setter of the block called `owner`."""

    def table(role: str, values: Array) -> str:
        name = module.unique("{}_" + role, owner)
        module.constant(name, values, text.narrowest(values))
        return f"{name}[k]"

    steps = np.unique(np.diff(slots))
    index = table("slots", slots) if len(steps) > 1 else affine((int(steps.sum()), "k"), int(slots[0]))
    if signs is None or (signs > 0).all():
        return f"given[{index}]"
    return (
        f"-given[{index}]" if (signs < 0).all() else f"{table('signs', signs.astype(int))} * given[{index}]"
    )


def setters(module: Module) -> list[Lines]:
    """Return their definitions. This declares them too, and has `reset` call them with the graph's values."""
    each = dict.fromkeys(setting.setter for setting in module.settings.values())
    return [_functions(module, setter) for setter in each]


def _functions(module: Module, setter: Setter) -> Lines:
    numbers = dict(zip(setter.values, real_numbers(setter.values.values()), strict=True))
    arguments = {key: f"new_{text.stem(key)}" for key in numbers}
    if len(set(arguments.values())) < len(arguments):
        arguments = {key: f"{argument}_{k}" for k, (key, argument) in enumerate(arguments.items())}
    declared = [
        f"const double {arguments[key]}[{len(flat)}]" if len(flat) > 1 else f"double {arguments[key]}"
        for key, flat in numbers.items()
    ]
    state = f"{module.prefix}_state *state"

    def called_apart(body: Lines) -> str:
        """Give one use of the block a frame of its own, so that the stack does not grow with their number."""
        name = module.unique("set_{}", setter.name)
        passed = ["state", *arguments.values(), *(["ramp"] if setter.ramps else [])]
        listed = [state, *declared, *(["int ramp"] if setter.ramps else [])]
        head = f"{SEPARATE} static void {name}({', '.join(listed)})"
        module.definitions[name] = text.function(head, text.unused(passed, body) + body)
        return f"{name}({', '.join(passed)});"

    def define(verb: str, takes_ramp: bool, about: str, body: Lines) -> tuple[str, Lines]:
        name = module.unique(f"{module.prefix}_{verb}_{{}}", setter.name)
        listed = [state, *declared, *(["int ramp"] if takes_ramp else [])]
        head = f"void {name}({', '.join(listed)})"
        if takes_ramp:
            about += " It gets there in `ramp` of its samples, or at once for 0."
        module.declarations += ["", *text.comment(about), head + ";"]
        return name, ["", *text.function(head, body)]

    body: Lines = []
    for rule, uses in setter.bodies.items():
        if setter.only_copies and len(arguments) == 1 and rule.zero > 1:
            own = [f"const double *const given = {next(iter(arguments.values()))};", *uses]
        else:
            own = _worked_out(module, setter.name, rule, arguments) + uses
        body += [called_apart(own)] if len(setter.bodies) > 1 else own
    at_once = ["0"] if setter.ramps else []
    if not body:  # no output depends on the block
        body = [f"(void){word};" for word in ("state", *arguments.values(), *(["ramp"] if at_once else []))]
    about = f"Retune {text.quoted(setter.name)}: {'; '.join(map(_described, setter.values.items()))}."
    name, lines = define("ramp" if setter.ramps_apart else "set", setter.ramps, about, body)
    if setter.ramps_apart:
        call = f"{name}({', '.join(['state', *arguments.values(), *at_once])});"
        lines += define("set", False, "The same with no ramp.", [call])[1]
    initial = [_initial(module, setter.name, flat) for flat in numbers.values()]
    module.resets.append(f"{name}({', '.join(['state', *initial, *at_once])});")
    return lines


def _described(coefficient: tuple[str, Array]) -> str:
    key, values = coefficient
    shape = f", of shape {values.shape}" if values.ndim else ""
    return f"{text.plain(key)} is {'complex' if np.iscomplexobj(values) else 'real'}{shape}"


def _initial(module: Module, owner: str, numbers: Array) -> str:
    if len(numbers) == 1:
        return text.literal(numbers[0], "double")
    name = module.unique("{}_initial", owner)
    module.constant(name, numbers, "double")
    return name


def _worked_out(module: Module, owner: str, rule: Rule, arguments: dict[str, str]) -> Lines:
    """Declare the array `given`, and fill it with all the slots of a rule."""
    lines: Lines = []
    start = 0

    def copy(source: str, size: int) -> None:
        nonlocal start
        if size > 1:
            lines.append(f"memcpy({affine((1, 'given'), start)}, {source}, {size} * sizeof *given);")
        else:
            lines.append(f"given[{start}] = {source};")
        start += size

    for key, size in rule.sizes.items():
        copy(arguments[key], size)
    copy(_initial(module, f"{owner}_constants", rule.constants), len(rule.constants))
    for function, operands in rule.steps:
        spelled, count = [given(module, owner, slots) for slots in operands], len(operands[0])
        value = _FUNCTIONS[function].format(*spelled, all=", ".join(spelled))
        if count > 1:
            lines += counted("k", count, [f"given[{affine((1, 'k'), start)}] = {value};"])
        else:
            lines.append(f"given[{start}] = {value};")
        start += count
    return [*module.temporaries("double", {"given": start}, user="setter"), *lines]
