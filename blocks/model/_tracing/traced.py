"""The array that stands in for a coefficient, and knows where its numbers come from but not their values."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from blocks.model._tracing import functions
from blocks.model._tracing.rule import DERIVATIVES, Array
from blocks.model._tracing.tape import Tape, UntraceableError, recording

_MOST_OBJECTS = 1024  # numbers in an array that NumPy may work on one by one
_HIGHEST_COMPLEX_POWER = 64  # which is multiplied out


def _named(names: str) -> set[str]:
    return set(names.split())


# NumPy's functions that only move numbers about or add zeros, so that they can be applied to the slots.
_MOVE_FIRST = _named(
    "reshape ravel transpose moveaxis swapaxes flip fliplr flipud roll tile repeat broadcast_to squeeze "
    "expand_dims atleast_1d atleast_2d diag tril triu take delete copy zeros_like"
)
_MOVE_LIST = _named("concatenate stack hstack vstack column_stack")
_QUERIES = _named("ndim shape size iscomplexobj isrealobj")
_SUMS = _named("sum prod mean cumsum cumprod diff dot matmul outer kron convolve")  # of products, one by one
_METHODS = _named("reshape ravel flatten transpose swapaxes squeeze repeat take copy")


class Traced(NDArrayOperatorsMixin):
    """An array of numbers that follow from a block's coefficients. NumPy's arithmetic on it is recorded.

    It has a shape and a type but no values. Whatever asks for one, such as `if`, `float` or SciPy,
    raises `UntraceableError`.

    Attributes
    ----------
    tape : Tape
    slots : array
        Where on the tape each number is. They are held as floats for real numbers, as complex numbers
        for the two parts of complex ones, and as integers for truth. NumPy then moves and promotes
        the slots just as it would the numbers.
    """

    __slots__ = ("slots", "tape")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tape: Tape, slots: Any) -> None:
        self.tape, self.slots = tape, np.asarray(slots)

    @classmethod
    def standing_for(cls, tape: Tape, key: str, values: Array) -> Traced:
        """Return a stand-in on `tape` for the coefficient called `key`, shaped and typed like `values`."""
        kind, parts = (complex, 2) if values.dtype.kind == "c" else (float, 1)
        slots = tape.coefficient(key, parts * values.size).astype(float).view(kind).reshape(values.shape)
        slots.flags.writeable = False
        return cls(tape, slots)

    @classmethod
    def of(cls, tape: Tape, values: Any) -> Traced:
        """Return numbers, traced arrays, or nested lists of both, as one array of such `values` on `tape`."""
        if isinstance(values, Traced):
            return values if values.tape is tape else tape.fail("it keeps a coefficient from an earlier call")
        if _holds_traced(values):
            return cls(tape, np.array([cls.of(tape, item).slots for item in values]))
        plain = np.asarray(values)
        if plain.dtype.kind == "O":
            return cls.of(tape, plain.tolist() if _holds_traced(plain.tolist()) else plain.astype(float))
        if plain.dtype.kind == "c":
            return cls(tape, tape.constant(plain.real) + 1j * tape.constant(plain.imag))
        if plain.dtype.kind not in "biuf":
            tape.fail(f"it mixes a coefficient with {values!r:.40}")
        return cls(tape, tape.constant(plain).astype(int if plain.dtype.kind == "b" else float))

    def _like(self, slots: Any) -> Traced:
        return Traced(self.tape, slots)

    def _escape(self, *_: object) -> NoReturn:
        self.tape.fail("it needs the value of a coefficient, as `if`, float() and other libraries do")

    __bool__ = __float__ = __int__ = __index__ = __complex__ = __format__ = _escape

    def __getattr__(self, name: str) -> Any:
        """Answer as the slots do, or as the function of that name does, which arrays of objects rely on."""
        if name in ("shape", "ndim", "size"):
            return getattr(self.slots, name)
        if name == "dtype":
            return np.dtype(bool) if self.slots.dtype.kind == "i" else self.slots.dtype
        if name in ("real", "imag", "T"):
            return self._like(getattr(self.slots, name))
        if name in _METHODS:
            return lambda *given, **options: self._like(getattr(self.slots, name)(*given, **options))
        if name in _SUMS or name in ("clip", "round") or isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(getattr(np, name), self)
        if name == "item":
            return lambda *index: self._like(self.slots.item(*index))
        if name == "tolist":
            return lambda: [row.tolist() for row in self] if self.ndim else self
        if name == "astype":
            return self._converted
        raise AttributeError(f"a traced coefficient has no attribute {name!r}")

    def _converted(self, kind: Any, casting: str = "safe") -> Traced:
        if np.dtype(kind) not in (np.dtype(complex), np.result_type(self.dtype, float)):
            self._escape()
        return self._like(self.slots.astype(kind))

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Traced]:
        return map(self._like, self.slots)

    def __getitem__(self, index: Any) -> Traced:
        return self._like(self.slots[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        given = Traced.of(self.tape, values)
        if not np.can_cast(given.dtype, self.dtype):
            self._escape()
        self.slots[index] = given.slots

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Give each number as an object of its own, so that `np.array([1, a])` can still be followed."""
        if dtype not in (None, object) or self.dtype.kind != "f":
            self._escape()
        self.tape.has_objects = True
        return self._objects()

    def _objects(self) -> Array:
        if self.size > _MOST_OBJECTS:
            self.tape.fail(f"it works on more than {_MOST_OBJECTS} coefficients one by one")
        return np.fromiter(map(self._like, self.slots.flat), object, self.size).reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if method != "__call__" or options or not isinstance(out, Traced | None):
            self.tape.fail(f"np.{ufunc.__name__} cannot be followed when it is called so")
        if ufunc is np.matmul:
            result = self._one_by_one(ufunc, given, {})
        else:
            result = self._elementwise(ufunc.__name__, [Traced.of(self.tape, x) for x in given])
        if out is None or not out.ndim:  # NumPy's scalars are not changed in place
            return result
        out[...] = result
        return out

    def _elementwise(self, name: str, arguments: Sequence[Traced]) -> Any:
        kinds = {x.dtype.kind for x in arguments}
        if "c" in kinds and self.tape.has_objects:  # whose .real and .imag would be silently wrong
            self.tape.fail("it has complex numbers and np.array of a coefficient; use np.stack")
        if name == "negative":
            return self._like(-arguments[0].slots)
        if kinds == {"b"} and name in functions.OF_TRUTHS:
            return functions.OF_TRUTHS[name](*arguments)
        if kinds == {"b"} and "equal" not in name and "logical" not in name:
            self.tape.fail(f"np.{name} of comparisons cannot be followed")
        if name in functions.OF_ANY:
            return functions.OF_ANY[name](*arguments)
        if "c" in kinds and name in functions.OF_COMPLEX:
            result = functions.OF_COMPLEX[name](*arguments)
            return self._like(result[0].slots + 1j * result[1].slots) if isinstance(result, tuple) else result
        if "c" not in kinds and name in functions.OF_REALS:
            return functions.OF_REALS[name](*arguments)
        function = functions.RENAMED.get(name, name)
        if "c" in kinds or function not in DERIVATIVES:
            self.tape.fail(f"np.{name} of {'complex' if 'c' in kinds else 'real'} numbers cannot be followed")
        slots = self.tape.apply(function, *(x.slots for x in arguments))
        return self._like(slots if function in ("less", "equal") else slots.astype(float))

    def __pow__(self, exponent: Any) -> Any:
        if self.dtype.kind == "c" and isinstance(exponent, int) and 0 < exponent <= _HIGHEST_COMPLEX_POWER:
            return functools.reduce(operator.mul, [self] * exponent)
        return np.power(self, exponent)

    def __array_function__(self, function: Any, _: object, given: Any, options: Mapping[str, Any]) -> Any:
        name = function.__name__
        if getattr(np, name, None) != function:  # such as numpy.linalg's
            self.tape.fail(f"{name} cannot be followed")
        if name in _OWN and not options:
            return _OWN[name](self.tape, *given)
        if name in _SUMS:
            return self._one_by_one(function, given, options)
        if given and not _holds_traced([*given[1:], *options.values()]) and set(options) <= {"axis", "k"}:
            if name in _QUERIES:
                return function(self.slots, *given[1:], **options)
            if name in _MOVE_FIRST or (name == "pad" and len(given) == 2):
                return self._like(function(self.slots, *given[1:], **options))
            if name in _MOVE_LIST:
                pieces = [Traced.of(self.tape, piece).slots for piece in given[0]]
                return self._like(function(pieces, *given[1:], **options))
        self.tape.fail(f"{function.__name__} cannot be followed")

    def _one_by_one(self, function: Any, given: Sequence[Any], options: Mapping[str, Any]) -> Traced:
        arrays = [Traced.of(self.tape, x) if _holds_traced(x) else x for x in given]
        if any(isinstance(x, Traced) and x.dtype.kind == "b" for x in arrays):
            self.tape.fail("comparisons cannot be counted")  # one by one, their sum would be their "or"
        objects = [x._objects() if isinstance(x, Traced) else x for x in arrays]
        return Traced.of(self.tape, function(*objects, **options))


def _where(tape: Tape, condition: Any, yes: Any, no: Any) -> Traced:
    a, b = Traced.of(tape, yes).slots, Traced.of(tape, no).slots
    if not _holds_traced(condition):
        return Traced(tape, np.where(condition, a, b))
    test = Traced.of(tape, condition)
    truth = (test if test.dtype.kind == "b" else test != 0).slots
    slots = tape.apply("where", truth, a.real, b.real).astype(np.result_type(a, b))
    if slots.dtype.kind == "c":
        slots.imag = tape.apply("where", truth, a.imag, b.imag)
    return Traced(tape, slots)


def _clip(tape: Tape, x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


_OWN: dict[str, Callable[..., Any]] = {
    "where": _where,
    "clip": _clip,
    "real": lambda tape, z: z.real,
    "imag": lambda tape, z: z.imag,
    "angle": lambda tape, z: np.arctan2(z.imag, z.real),
    "round": lambda tape, x: np.rint(x),
    "ones_like": lambda tape, x: Traced.of(tape, np.ones(x.shape, x.dtype)),
    "append": lambda tape, a, b: np.concatenate([Traced.of(tape, x).ravel() for x in (a, b)]),
    "broadcast_arrays": lambda tape, *arrays: tuple(
        np.broadcast_to(x, np.broadcast_shapes(*map(np.shape, arrays))) for x in arrays
    ),
}


def _holds_traced(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_traced, values))
    return isinstance(values, Traced)


def as_array(values: Any) -> Any:
    """Return `np.asarray(values)`, or one `Traced` array if any of the values is traced.

    Parameters
    ----------
    values : array_like
    """
    tape = recording.get()
    if tape is None:
        if isinstance(values, Traced):
            raise UntraceableError("a stand-in coefficient was kept after its tape had ended")
        return np.asarray(values)
    is_objects = isinstance(values, np.ndarray) and values.dtype.kind == "O"
    traced = _holds_traced(values.tolist() if is_objects else values)
    return Traced.of(tape, values) if traced else np.asarray(values)


def may_be_nonzero(weights: Any) -> Any:
    """Say of each weight whether its term must be kept: it is not zero, or a retune could change it."""
    tape = recording.get()
    if tape is None:
        return weights != 0
    return weights.slots != 0 if isinstance(weights, Traced) else (weights != 0) | tape.keeps_zeros
