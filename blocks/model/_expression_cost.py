"""Count the arithmetic in a formula."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from blocks.model._checks import Array
from blocks.model._expressions import Expression
from blocks.model._terms import Shape

_FREE = ("negative", "real", "imag", "conj", "where")


def count_operations(
    formula: Expression, parameters: Sequence[Array], reads: Sequence[Shape]
) -> Counter[str]:
    """Real multiplications ("multiply"), additions ("add") and uses of other functions, per sample.

    A part that appears twice is counted once, and a part that is constant is free.
    """

    def stand_in(part: Expression) -> Array:
        """A constant as it is. A signal is 2, or 2 + 2j, in each lane, since no product with that is free."""
        if not _varies(part):
            return part.evaluate([], parameters)
        widths = [reads[leaf.position].lanes for leaf in part.walk() if leaf.function == "input"]
        widths += [parameters[leaf.position].size for leaf in part.walk() if leaf.function == "parameter"]
        is_complex = part.is_complex([x.complex for x in reads], parameters)
        return np.full(max(widths), 2 + 2j if is_complex else 2)

    counts: Counter[str] = Counter()
    for part in dict.fromkeys(formula.walk()):
        if part.arguments and part.function not in _FREE and _varies(part):
            counts += _in_call(part, np.broadcast_arrays(*map(stand_in, part.arguments)))
    return counts


def _varies(part: Expression) -> bool:
    return any(leaf.function == "input" for leaf in part.walk())


def _in_call(call: Expression, values: Sequence[Array]) -> Counter[str]:
    function, last = call.function, call.arguments[-1]
    a = values[0]
    if function in ("add", "subtract"):
        b = values[1]
        return Counter(add=int(np.all([[a.real, a.imag], [b.real, b.imag]], axis=0).sum()))
    if function in ("multiply", "gain") or (function == "divide" and not _varies(last)):
        return _in_product(a, values[1])
    if function == "power" and last.function == "integer" and last.position > 0:
        products = last.position.bit_length() + last.position.bit_count() - 2  # by repeated squaring
        return Counter({name: count * products for name, count in _in_product(a, a).items()})
    if function == "abs":  # its square root is not counted
        return Counter(multiply=2 * a.size, add=a.size) if np.iscomplexobj(a) else Counter()
    return Counter({function: a.size})


def _in_product(a: Array, b: Array) -> Counter[str]:
    pairs = [(np.abs(x), np.abs(y)) for x in (a.real, a.imag) for y in (b.real, b.imag)]
    multiplies = sum(np.count_nonzero(~np.isin(x, (0, 1)) & ~np.isin(y, (0, 1))) for x, y in pairs)
    both_complex = np.all([a.real, a.imag, b.real, b.imag], axis=0)
    return Counter(multiply=int(multiplies), add=2 * int(both_complex.sum()))
