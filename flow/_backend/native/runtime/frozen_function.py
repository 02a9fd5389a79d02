"""A user's function together with all that it reads, as it is at this moment.

numba takes globals and closures for constants, and a helper that it has compiled once keeps the
old ones. So compiled code is looked up by a digest of all these, and made from fresh helpers.
Some of what this reads of numba is private. Where it is not as expected, the code is kept off the disk.
"""

from __future__ import annotations

import dis
import enum
import functools
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from flow._backend.native.runtime.jit import numba_on

_LIBRARIES = ("numpy", "numba", "math", "cmath", "operator", "_operator", "random", "builtins")
_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), range, slice, np.dtype)
_CODE = ("code", "names", "varnames", "freevars", "cellvars", "exceptiontable", "flags", "argcount")
_OF_A_HELPER = ("py_func", "targetoptions", "locals", "nopython_signatures", "_can_compile")
_MOST_DISASSEMBLED = 256  # functions whose globals are remembered, since `Graph.run` asks at every call


class FrozenFunction:
    """A copy of `function` that shares no compiled helper with it.

    Attributes
    ----------
    digest : str
        It differs whenever the compiled code could.
    opaque : list
        What it reads but cannot look into. These count by their identity, so the digest then
        holds only in this process, and only while they live.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.opaque: list[object] = []
        self._hash = hashlib.sha256(f"{sys.version} {np.__version__}".encode())
        self._copies: dict[object, tuple[int, Any]] = {}
        self._names: set[str] = set()
        self._signatures: list[tuple[Any, list[Any]]] = []
        plain: Any = function
        self._may_contract = True  # whether a product and a sum may be fused
        if _is_readable_helper(plain):
            self._may_contract = plain.targetoptions.get("fastmath") is not False
            plain = plain.py_func
        self._note(self._may_contract)
        self._copy = self._function(plain) if isinstance(plain, FunctionType) else self._value(plain, ())
        self.digest = self._hash.hexdigest()

    def jitted(self) -> Any:
        """The copy as numba compiles it, inline in its caller."""
        import numba

        for helper, signatures in self._signatures:
            for signature in signatures:
                helper.compile(signature)
            helper.disable_compile()
        if _is_jitted(self._copy):  # it could not be copied
            return self._copy
        fastmath = {"contract"} if self._may_contract else False
        options = {"boundscheck": True, "error_model": "numpy", "forceinline": True}
        return numba.njit(self._copy, fastmath=fastmath, no_cpython_wrapper=True, **options)

    def portable(self) -> bool:
        """Whether the digest holds in other processes: not if it uses a name that others taught numba."""
        taught = _names_taught_to_numba()
        return not self.opaque and taught is not None and not taught & self._names

    def places_read(self) -> set[int] | None:
        """The constant indices of the last argument that it reads, if it does nothing else with it."""
        if not isinstance(self._copy, FunctionType):
            return None
        code = self._copy.__code__
        if code.co_flags & inspect.CO_VARARGS or not code.co_argcount or self._copy.__defaults__:
            return None
        name, steps, places = code.co_varnames[code.co_argcount - 1], list(dis.get_instructions(code)), set()
        for at, step in enumerate(steps):
            named = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            if step.opcode in dis.hasconst or name not in named:
                continue
            if at + 2 >= len(steps):
                return None
            index, use = steps[at + 1], steps[at + 2]
            loaded = "LOAD_FAST" in step.opname and named.index(name) == len(named) - 1
            constant = index.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(index.argval) is int
            subscript = use.opname == "BINARY_SUBSCR" or use.argrepr == "[]"
            if not (loaded and constant and subscript) or index.is_jump_target or use.is_jump_target:
                return None
            places.add(index.argval)
        return places

    def _note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _value(self, value: Any, names: tuple[str, ...]) -> Any:
        """Add a value to the digest, and return what the copy should use in its place.

        `names` are the attributes that the function may read of it.
        """
        kind = type(value)
        self._note(kind.__module__, kind.__qualname__)
        key = (id(value), names if isinstance(value, ModuleType) else ())
        if key in self._copies:
            self._note(self._copies[key][0])
            return self._copies[key][1]
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._note(value.dtype, value.shape, value.strides)
            self._hash.update(value.tobytes())
        elif isinstance(value, enum.Enum | enum.EnumMeta):
            members: Mapping[str, enum.Enum] = (
                value if isinstance(value, enum.EnumMeta) else kind
            ).__members__
            self._note(value)
            self._value(tuple((name, member.value) for name, member in members.items()), names)
        elif isinstance(value, _PLAIN) or kind.__module__.startswith("numba.core.types"):
            self._note(value)
        elif isinstance(value, tuple):
            self._note(len(value), getattr(value, "_fields", None))
            return tuple.__new__(kind, [self._value(item, names) for item in value])
        elif isinstance(value, frozenset):
            self._value(tuple(sorted(value, key=repr)), names)
        elif isinstance(value, CodeType):
            self._note(*(getattr(value, f"co_{field}") for field in _CODE), value.co_kwonlyargcount)
            self._value(value.co_consts, names)
        elif (path := _library_path(value)) is not None:
            self._note(path)
            self._names.add(path.rpartition(".")[2])
        elif isinstance(value, ModuleType):
            return self._module(value, names, key)
        elif _is_readable_helper(value):
            return self._helper(value, key)
        elif isinstance(value, FunctionType) and _jit_disabled():  # `njit` has handed it back as it was
            with numba_on():
                helper = sys.modules["numba"].njit(value)
            return self._helper(helper, key)
        else:
            self._note(id(value))
            self.opaque.append(value)
        return value

    def _module(self, module: ModuleType, names: tuple[str, ...], key: object) -> ModuleType:
        def unforeseen(name: str) -> Any:  # as when the module is passed on to a helper
            value = getattr(module, name)
            if not name.startswith("__"):
                self.opaque.append(value)
            return value

        copy = ModuleType(module.__name__)
        self._copies[key] = len(self._copies), copy
        for name in names:
            if hasattr(module, name) and not name.startswith("__"):
                self._note(name)
                setattr(copy, name, self._value(getattr(module, name), names))
        vars(copy)["__getattr__"] = unforeseen
        return copy

    def _helper(self, helper: Any, key: object) -> Any:
        import numba

        options = dict(helper.targetoptions)
        if options.get("boundscheck") is None:
            options["boundscheck"] = True
        signatures = [] if helper._can_compile else helper.nopython_signatures
        shown = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
        self._note(sorted(shown.items()), helper.locals, signatures)
        function = _blank(helper.py_func)
        with numba_on():
            copy = numba.jit(function, locals=helper.locals, **options)
        self._copies[key] = len(self._copies), copy  # before its body is read, since it may call itself
        self._function(helper.py_func, function)
        if signatures:
            self._signatures.append((copy, signatures))
        return copy

    def _function(self, function: Any, copy: FunctionType | None = None) -> FunctionType:
        copy, names = copy or _blank(function), tuple(sorted(set(_names(function.__code__))))
        self._names.update(names)
        self._value(function.__code__, names)
        self._value((function.__defaults__, tuple((function.__kwdefaults__ or {}).items())), names)
        for cell, own in zip(function.__closure__ or (), copy.__closure__ or (), strict=True):
            own.cell_contents = self._value(cell.cell_contents, names)
        for name in _globals(function.__code__):
            if name in function.__globals__:
                self._note(name)
                copy.__globals__[name] = self._value(function.__globals__[name], names)
        return copy


def numba_pickler() -> ModuleType:
    """numba's own copy of cloudpickle, which pickles its compiled functions and has its own settings."""
    return importlib.import_module("numba.cloudpickle")


def _is_jitted(value: object) -> bool:
    if "numba" not in sys.modules:  # a warm start does without it
        return False
    from numba.extending import is_jitted

    return bool(is_jitted(value))


def _is_readable_helper(value: object) -> bool:
    """Whether a value is a function under numba's `jit`, with all the attributes that copying it needs."""
    return _is_jitted(value) and all(hasattr(value, name) for name in _OF_A_HELPER)


def _names_taught_to_numba() -> set[str] | None:
    """The functions and attributes that other packages have overloaded, or None if there is no telling."""
    try:
        from numba.core.typing.templates import builtin_registry as registry

        functions, attributes = (
            [template for template in templates if hasattr(template, "_overload_func")]
            for templates in (registry.functions, registry.attributes)
        )
        overloads = [(getattr(t.key, "__name__", ""), t._overload_func) for t in functions]
        overloads += [(t._attr, t._overload_func) for t in attributes]
    except (ImportError, AttributeError):
        return None
    if not functions or not attributes:  # numba has overloads of both kinds itself, so it has changed
        return None
    known = "numba", "rocket_fft"
    return {name for name, overload in overloads if str(overload.__module__).partition(".")[0] not in known}


def _jit_disabled() -> bool:
    numba = sys.modules.get("numba")
    return numba is not None and bool(numba.config.DISABLE_JIT)


def _blank(function: Any) -> FunctionType:
    """The function with globals and a closure of its own, both still empty."""
    scope = {"__name__": function.__module__, "__builtins__": function.__builtins__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__, copy.__qualname__ = function.__kwdefaults__, function.__qualname__
    return copy


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType) -> list[str]:
    return [name for part in _nested(code) for name in part.co_names]


@functools.lru_cache(_MOST_DISASSEMBLED)
def _globals(code: CodeType) -> list[str]:
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    return sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})


def _library_path(value: Any) -> str | None:
    """The full name of a module, function or class of Python, NumPy or numba; their versions settle it."""
    name = getattr(value, "__name__", None)
    if isinstance(value, ModuleType):
        return name if str(name).partition(".")[0] in _LIBRARIES else None
    for home in str(getattr(value, "__module__", "")), "numpy":
        if home.partition(".")[0] in _LIBRARIES and getattr(sys.modules.get(home), str(name), None) is value:
            return f"{home}.{name}"
    return None
