"""Memoryless formulas as C expressions. A complex number is a pair of them, since C++ has no `complex`."""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from blocks.model import Expression, Formula
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, parts_of
from flow._backend.c.text import REALS, Lines, cast, grouped
from flow._ir.fused import Recode
from flow._ir.net import Node

Number = tuple[str, ...]
"""The real part, and the imaginary part if there is one."""

_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_LIBM = {name: name for name in ("exp", "log", "log2", "log10", "sqrt", "sin", "cos", "tanh", "floor")}
_LIBM |= {"tan": "tan", "arctan": "atan", "log1p": "log1p", "hypot": "hypot", "remainder": "fmod"}
_LIBM |= {"round": "rint", "abs": "fabs", "power": "pow", "arctan2": "atan2"}
_SLOW = _LIBM.keys() - {"floor", "round", "abs"}  # enough to be worth remembering
_SHIFTS = {"floor": "round_floor_64", "round": "round_nearest_64"}  # in integers, of a quotient by 2^n
_PLAIN = re.compile(r"\(?-?[\w.]+(e[-+]\d+f?)?(\[[^\[\]]*\])?\)?")  # a name, a number or an element
_LONGEST = 48  # characters of an operand; a longer one gets a line of its own
_MULTIPLIED_OUT = range(-2, 5)  # powers of a real number that need no call


def recode_kernel(module: Module, node: Node[Recode]) -> Kernel:
    (x,), (y,) = node.inputs, node.outputs
    place = text.stepping(y.shape.elements, "k")
    given, stored, value = module.kind(x), module.kind(y), module.at(x, place)
    value = f"whole_of({value})" if given in REALS and stored not in REALS else cast(value, given, stored)
    body = [f"{module.at(y, place)} = {value};"]
    return Kernel("a change of type", y.rate, text.for_each("k", y.shape.elements, body))


def formula_kernel(module: Module, node: Node[Formula]) -> Kernel:
    (y,), writer = node.outputs, _Writer(module, node)
    updates: Lines = []
    for tree in dict.fromkeys(_tuned_calls(module, node, node.item.expression)):
        writer.known[tree], lines = _remembered(module, node, tree)
        updates += lines
    value = writer.paired(writer.value(node.item.expression))
    body = [
        f"{module.in_lane(y, part)} = {cast(value[part], writer.kind, module.kind(y))};"
        for part in range(parts_of(y.shape))
    ]
    return Kernel("a formula", y.rate, text.for_each("k", y.shape.lanes, updates + writer.declared(body)))


def _inputs(tree: Expression) -> list[Expression]:
    return [leaf for leaf in dict.fromkeys(tree.walk()) if leaf.function == "input"]


def _tuned_calls(module: Module, node: Node[Formula], tree: Expression) -> Iterator[Expression]:
    """Yield the largest slow calls that read only tunable parameters, such as a resonator's pole."""
    if tree.function in _SLOW:
        sources = [node.inputs[leaf.position].source for leaf in _inputs(tree)]
        settings = [source and module.settings.get(source.item) for source in sources]
        if settings and all(setting and setting.is_parameter for setting in settings):
            yield tree
            return
    for argument in tree.arguments:
        yield from _tuned_calls(module, node, argument)


def _remembered(module: Module, node: Node[Formula], tree: Expression) -> tuple[Number, Lines]:
    """Keep a value in the state. Return it, and the lines that work it out again if its inputs have moved."""
    writer, lanes = _Writer(module, node), node.outputs[0].shape.lanes
    inputs, value = [x for leaf in _inputs(tree) for x in writer.value(leaf)], writer.value(tree)
    about = "1 once it is filled, some tunable parameters, and a function of them"
    row = ["1", *inputs, *value]
    field = module.field(node, "remembered", writer.kind, (lanes, len(row)), about)
    kept = [f"{field}[{text.affine(text.stepping(lanes, 'k'))}][{k}]" for k in range(len(row))]
    moved = [f"{old} != {new}" for old, new in zip(kept, ["1", *inputs], strict=False)]
    keeping = [f"{old} = {new};" for old, new in zip(kept, row, strict=True)]
    return tuple(kept[-len(value) :]), text.braced(f"if ({' || '.join(moved)})", writer.declared(keeping))


class _Writer:
    """Spells a tree, with a line for each part that is long or is needed twice."""

    def __init__(self, module: Module, node: Node[Formula]) -> None:
        self.module, self.node = module, node
        self.integer = module.kind(node.outputs[0]) not in REALS
        self.kind = "int64_t" if self.integer else module.working_kind(node)
        # Where words may outgrow their bounds, the arithmetic is unsigned, whose overflow C defines.
        self.wraps = self.integer and not (module.in_integers and all(x.format.sure for x in node.inputs))
        self.zero, self.one = (text.literal(value, self.kind) for value in (0, 1))
        self.constants: dict[str, str] = {}  # the declaration of each, in order
        self.known: dict[Expression, Number] = {}  # the parts that are kept in the state
        self._uses = Counter(node.item.expression.walk())
        self.value = functools.cache(self._value)

    def kept(self, value: str, kind: str = "") -> str:
        """A short spelling of a value, which is a new constant unless it is short already."""
        if _PLAIN.fullmatch(value):
            return value
        name = f"t{len(self.constants) + 1}"
        self.constants[name] = f"const {kind or self.kind} {name} = {value};"
        return name

    def declared(self, body: Lines) -> Lines:
        """Put before some lines the constants that they use, which a dropped imaginary part's are not."""
        for name, declaration in reversed(self.constants.items()):
            if name in text.words_in(body):
                body = [declaration, *body]
        return body

    def paired(self, z: Number) -> Number:
        """A number with an imaginary part, even if that is zero."""
        return z if len(z) == 2 else (z[0], self.zero)

    def _value(self, tree: Expression) -> Number:
        function, arguments, position = tree
        if tree in self.known:
            return self.known[tree]
        if not arguments:
            return self._leaf(function, position)
        if function == "power" and arguments[1].function == "integer":
            found = self._power(self.value(arguments[0]), arguments[1].position)
        elif self.integer and function in _SHIFTS:
            dividend, divisor = arguments[0].arguments
            shift = divisor.position.bit_length() - 1
            found = tuple(f"{_SHIFTS[function]}({x}, {shift})" for x in self.value(dividend))
        else:
            found = self._call(function, *map(self.value, arguments))
        return tuple(self.kept(x) if self._uses[tree] > 1 or len(x) > _LONGEST else x for x in found)

    def _leaf(self, function: str, position: int) -> Number:
        module, op = self.module, self.node.item
        if function == "integer":
            return (text.literal(position, self.kind),)
        if function == "input":
            x = self.node.inputs[position]
            numbers = (module.in_lane(x, part, lag=op.history(position)) for part in range(parts_of(x.shape)))
            return tuple(cast(number, module.kind(x), self.kind) for number in numbers)
        values = np.asarray(op.parameters[position])
        planes = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        return tuple(module.per_lane(self.node, "values", plane, self.kind, "k") for plane in planes)

    def _apply(self, a: str, operator: str, b: str) -> str:
        if self.wraps:
            return f"signed_64((uint64_t){grouped(a)} {operator} (uint64_t){grouped(b)})"
        if self.integer and not (_is_wide(a) or _is_wide(b)):
            a = cast(a, "int", self.kind)
        return f"{grouped(a)} {operator} {grouped(b)}"

    def _negated(self, x: str) -> str:
        return self._apply("0", "-", x) if self.wraps else f"-{grouped(x)}"

    def _sum(self, a: Number, operator: str, b: Number) -> Number:
        """a ± b, either of which may lack an imaginary part."""
        only_in_b = [x if operator == "+" else self._negated(x) for x in b[len(a) :]]
        in_both = [self._apply(x, operator, y) for x, y in zip(a, b, strict=False)]
        return (*in_both, *a[len(b) :], *only_in_b)

    def _product(self, a: Number, b: Number) -> Number:
        if len(a) + len(b) > 2:
            a, b = tuple(map(self.kept, a)), tuple(map(self.kept, b))
        products = [self._apply(x, "*", y) for x in a for y in b]
        if len(products) < 4:
            return tuple(products)
        return self._apply(products[0], "-", products[3]), self._apply(products[1], "+", products[2])

    def _power(self, z: Number, exponent: int) -> Number:
        if exponent == 0:
            return (self.one,)
        if len(z) == 1 and exponent not in _MULTIPLIED_OUT and not self.integer:
            return self._call("power", z, (text.literal(exponent, self.kind),))
        if exponent < 0:
            z = self._call("divide", (self.one,), z)
        result = z = tuple(map(self.kept, z))
        for digit in f"{abs(exponent):b}"[1:]:  # square and multiply
            result = tuple(map(self.kept, result))
            result = self._product(result, result)
            result = self._product(result, z) if digit == "1" else result
        return result

    def _holds(self, z: Number) -> str:
        tests = [f"{grouped(x)} != 0" for x in z]
        return tests[0] if len(z) == 1 else f"({' || '.join(tests)})"

    def _truth(self, condition: str) -> Number:
        return (f"({self.kind})({condition})",)

    def _compared(self, a: Number, operator: str, b: Number) -> str:
        """Complex numbers are ordered by their real parts, and then by their imaginary parts."""
        if a == b and self.integer:  # which compilers warn of
            return str(int(operator in ("<=", ">=", "==")))
        if len(a) == len(b) == 1:
            return f"{grouped(a[0])} {operator} {grouped(b[0])}"
        (p, q), (r, s) = (map(self.kept, self.paired(z)) for z in (a, b))
        return f"({p} == {r} ? {q} {operator} {s} : {p} {operator} {r})"

    def _chosen(self, condition: str, yes: Number, no: Number) -> Number:
        if len(yes) + len(no) > 2:
            condition, yes, no = self.kept(condition, "int"), self.paired(yes), self.paired(no)
        return tuple(f"{condition} ? {grouped(a)} : {grouped(b)}" for a, b in zip(yes, no, strict=True))

    def _extreme(self, a: Number, operator: str, b: Number) -> Number:
        """A NaN in either comes through, as in NumPy."""
        a, b = tuple(map(self.kept, a)), tuple(map(self.kept, b))
        unknown = [f"isnan({x})" for x in a if not self.integer]
        return self._chosen(" || ".join([self._compared(a, operator, b), *unknown]), a, b)

    def _remainder(self, a: Number, b: Number) -> Number:
        """C's remainder has the sign of the dividend, and NumPy's that of the divisor."""
        in_integers = f"{grouped(a[0])} % {grouped(b[0])}"
        left = self.kept(in_integers if self.integer else self._from_libm("remainder", a, b)[0])
        return (f"{left} != 0 && ({left} < 0) != ({b[0]} < 0) ? {left} + {b[0]} : {left}",)

    def _call(self, function: str, a: Number, *others: Number) -> Number:
        b = others[0] if others else a
        match function:
            case "add" | "subtract":
                return self._sum(a, "+" if function == "add" else "-", b)
            case "negative":
                return tuple(map(self._negated, a))
            case "gain" if a in ((self.zero,), (self.one,)):
                return b if a == (self.one,) else a
            case "multiply" | "gain":
                return self._product(a, b)
            case "divide" if len(b) == 1:
                return tuple(self._apply(x, "/", self.kept(b[0])) for x in a)
            case "remainder":
                return self._remainder(a, (self.kept(b[0]),))
            case "real":
                return a[:1]
            case "imag":
                return self.paired(a)[1:]
            case "conj":
                return (a[0], *map(self._negated, a[1:]))
            case "where":
                return self._chosen(self._holds(a), *others)
            case "minimum" | "maximum":
                return self._extreme(a, "<" if function == "minimum" else ">", b)
            case "clip":
                return self._extreme(self._extreme(a, ">", b), "<", others[1])
            case "logical_not":
                return self._truth(f"!({self._holds(a)})")
            case "logical_and" | "logical_or":
                return self._truth(
                    f"{self._holds(a)} {'&&' if function == 'logical_and' else '||'} {self._holds(b)}"
                )
            case _ if function in _COMPARISONS:
                return self._truth(self._compared(a, _COMPARISONS[function], b))
            case "sign" if len(a) == 1:
                x = self.kept(a[0])
                return (f"{x} > 0 ? {self.one} : {x} < 0 ? -{self.one} : {x}",)
            case "abs" if self.integer:
                x = self.kept(a[0])
                return (f"{x} < 0 ? {self._negated(x)} : {x}",)
        return self._from_libm(function, a, *others)

    def _from_libm(self, function: str, a: Number, *others: Number) -> Number:
        ending = "f" if self.kind == "float" else ""
        if function == "angle":
            return (f"atan2{ending}({self.paired(a)[1]}, {a[0]})",)
        if function == "round":
            return tuple(f"rint{ending}({x})" for x in a)
        if all(len(z) == 1 for z in (a, *others)):
            return (f"{_LIBM[function]}{ending}({', '.join(z[0] for z in (a, *others))})",)
        if function == "abs":
            return (f"hypot{ending}({a[0]}, {a[1]})",)
        base = {"log2": 2, "log10": 10}.get(function)
        numbers = ", ".join(x for z in (a, *others) for x in self.paired(z))
        pair = self.kept(f"complex_{'log' if base else function}({numbers})", "complex_pair")
        divisor = f" / {text.literal(math.log(base), 'double')}" if base else ""
        return tuple(cast(f"{pair}.{part}{divisor}", "double", self.kind) for part in ("re", "im"))


def _is_wide(expression: str) -> bool:
    """Whether an integer expression surely has 64 bits, rather than being made of constants."""
    return re.fullmatch(r"\(int64_t\)[^?]*|t\d+|\w+\[.*\]", expression) is not None
