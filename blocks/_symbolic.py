"""Blocks whose coefficients are SymPy expressions.

No constructor has to know of them. It is run on ordinary numbers in the place of the symbols, and the block
that it makes, the specimen, answers all questions of structure: shapes, linearity and feedthrough. The
block with the symbols has no equations of its own, so nothing can compute with the specimen's numbers by
mistake. Its formulas come from tracing the specimen.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import zlib
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from blocks.model import Array, asking_for_values
from blocks.model._exact import simple_fraction
from blocks.model._symbols import each, exactly, holds_exact, is_complex, is_expression, value_at

_RANGES = [(0.1, 0.4), (0.5, 1), (1, 4), (-0.4, -0.1), (10, 40), (1e-3, 4e-3), (-4, -1)]
"""Where the numbers that stand for symbols are taken from, in turn, until the constructor accepts them."""

_STRUCTURE = ("shapes", "check", "feedthrough", "linear")
_OFFERS_OF_NUMBERS = ("expanded", "rounded")
_OFFERS_THAT_MOVE = ("transposed", "stretched")  # the built-in ones only move and negate coefficients


def taking_symbols(constructor: Callable[..., None]) -> Callable[..., None]:
    """Return a block's `constructor`, extended to exact numbers and symbols."""

    @functools.wraps(constructor)
    def construct(self: Any, /, *arguments: Any, **options: Any) -> None:
        exact = any(map(holds_exact, arguments)) or any(map(holds_exact, options.values()))
        if exact and type(self).__init__ is construct:  # and not that of a parent class
            _construct(self, constructor, inspect.signature(constructor).bind(self, *arguments, **options))
        else:
            constructor(self, *arguments, **options)

    return construct


def _construct(block: Any, constructor: Callable[..., None], call: inspect.BoundArguments) -> None:
    kind = type(block).__name__
    given = {**dict(list(call.arguments.items())[1 : len(call.args)]), **call.kwargs}
    arrays = {key: np.array(value, object) for key, value in given.items() if holds_exact(value)}
    symbols = {key: _symbols_in(array) for key, array in arrays.items()}
    symbolic = [key for key in arrays if symbols[key]]

    def build(target: Any, values: Mapping[Any, complex]) -> dict[str, Any]:
        numbers = given | {key: _numbers(given[key], array, values) for key, array in arrays.items()}
        positional = [numbers[key] for key in given if key not in call.kwargs]
        rest = call.args[1 + len(positional) :]
        constructor(target, *positional, *rest, **{key: numbers[key] for key in call.kwargs})
        return numbers

    if not symbolic:
        build(block, {})
        vars(block)["_expressions"] = _lost_to_floats(block, arrays)
        return
    for key in symbolic:
        if any(isinstance(item, list | tuple | str) or np.ndim(item) for item in arrays[key].flat):
            raise ValueError(
                f"{kind} {key} must be numbers and SymPy expressions, in rows of equal length; "
                f"got {given[key]!r:.60}"
            )
    everything, errors = frozenset().union(*symbols.values()), []
    for low, high in _RANGES:
        specimen = object.__new__(type(block))
        try:
            numbers = build(specimen, {symbol: _number_for(symbol, low, high) for symbol in everything})
            break
        except (ValueError, TypeError, ArithmeticError) as error:
            errors.append(error)
    else:
        raise ValueError(
            f"{kind} takes symbols only as coefficients, and refuses its {' and '.join(symbolic)} when "
            f"numbers stand for them: {errors[0]}"
        )
    exact = _lost_to_floats(specimen, {key: array for key, array in arrays.items() if key not in symbolic})
    for key in symbolic:
        if not _is_coefficient(specimen, key):
            raise ValueError(f"{kind} {key} is not a coefficient, so it cannot be a symbol; give a number")
        kept = np.asarray(specimen.parameters()[key])
        if not np.array_equal(kept.ravel(), np.ravel(numbers[key])):
            raise ValueError(
                f"{kind} {key} cannot hold symbols, since the constructor does not keep it as given"
            )
        exact[key] = _sealed(arrays[key], kept.shape)
    _become(block, specimen, exact, everything)


def _symbols_in(array: Array) -> set[Any]:
    """Return the symbols in an array, whose entries are themselves lists if its rows differ in length."""
    found = set()
    for item in array.flat:
        if is_expression(item):
            found |= item.free_symbols
        elif isinstance(item, list | tuple | np.ndarray):
            found |= _symbols_in(np.array(item, object))
    return found


def _number_for(symbol: Any, low: float, high: float) -> complex:
    """Return a number of no special value, which is always the same for one name."""
    number = low + (high - low) * (zlib.crc32(symbol.name.encode("utf-8", "replace")) + 0.5) / 2**32
    return number * (0.8 + 0.6j) if is_complex(symbol) else number


def _numbers(given: Any, array: Array, values: Mapping[Any, complex]) -> Any:
    """Return an argument in a form that any constructor takes, with these `values` for its symbols."""
    if not _symbols_in(array) and not any(is_expression(x) and is_complex(x) for x in array.flat):
        return given  # NumPy converts real constants
    expressions = exactly(array)
    numbers = each(lambda x: value_at(x, values) if x.free_symbols else complex(x), expressions)
    numbers = numbers.astype(complex)
    if not is_complex(expressions):
        if numbers.imag.any():
            raise ValueError("it is not real")
        numbers = numbers.real
    return numbers if isinstance(given, np.ndarray) and given.ndim else numbers.tolist()


def _is_coefficient(block: Any, key: str) -> bool:
    """A user's block that declares no coefficients may have any float for one."""
    if block.coefficient_axes or block._built_in:
        return key in block.coefficients()
    return key in block.parameters() and np.asarray(block.parameters()[key]).dtype.kind in "fc"


def _lost_to_floats(block: Any, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return those exact coefficients that could not be read back from the floats that the block keeps."""
    lost = {}
    for key, array in arrays.items():
        # A constructor may alter an argument, or not keep it at all. Only the floats count then.
        with contextlib.suppress(TypeError, ValueError):
            kept = block.coefficients().get(key)
            if kept is None or not np.allclose(kept.ravel(), array.astype(complex).ravel(), 1e-15, 0):
                continue
            if not all(map(_is_read_back, array.flat, kept.ravel().tolist())):
                lost[key] = _sealed(array, kept.shape)
    return lost


def _is_read_back(value: Any, kept: complex) -> bool:
    if isinstance(value, int | Fraction):
        return simple_fraction(kept.real) == value
    if not is_expression(value):
        return True
    expression = exactly(value).item()
    is_rounded = any(number.is_Float for number in expression.atoms())
    return is_rounded or bool((expression - exactly(kept).item()).expand() == 0)


def _sealed(values: Array, shape: tuple[int, ...]) -> Array:
    expressions = exactly(values).reshape(shape)
    expressions.flags.writeable = False
    return expressions


def _become(block: Any, specimen: Any, exact: Mapping[str, Array], symbols: frozenset[Any]) -> None:
    """Make an empty `block` the specimen's twin, with expressions for coefficients."""

    def refuse(*_: object) -> NoReturn:
        raise ValueError(f"it has {asking_for_values(symbols)}")

    symbolic = {key: array for key, array in exact.items() if _symbols_in(array)}
    parameters = specimen.parameters() | symbolic
    own = vars(block)
    for key, value in vars(specimen).items():
        is_float = isinstance(value, float | complex | np.ndarray) and np.asarray(value).dtype.kind in "fc"
        if key in parameters or not is_float:  # any other float was worked out from the specimen's numbers
            own[key] = value
    own |= symbolic | {key: getattr(specimen, key) for key in _STRUCTURE}
    own |= {"parameters": parameters.copy, "equations": refuse, "tunable_equations": refuse}
    for offer in _OFFERS_OF_NUMBERS + (() if block._built_in else _OFFERS_THAT_MOVE):
        own[offer] = lambda *_: None
    own |= {"_expressions": exact, "_specimen": specimen, "_free_symbols": symbols}


def substituted(values: Array, replacements: Mapping[Any, Any]) -> Array:
    """Return expressions with all the `replacements` made at once, for symbols or for their names."""
    by_name = {getattr(key, "name", key): value for key, value in replacements.items()}
    symbols = _symbols_in(values)
    new = {symbol: exactly(by_name[symbol.name]).item() for symbol in symbols if symbol.name in by_name}
    result = each(lambda expression: expression.xreplace(new), values)
    for before, after in zip(values.flat, result.flat, strict=True):
        if not after.free_symbols and not np.isfinite(complex(after)):
            raise ValueError(f"its coefficient {before} is not finite for those values")
    return result
