"""Turn a kernel into an address, through the disk cache.

Machine code is cached rather than numba's own records, so a warm start does not import numba.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import os
import re
import weakref
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

from flow._backend.native.emit.target import target
from flow._backend.native.runtime import cache, machine_code, object_layout
from flow._backend.native.runtime.machine_code import MachineCode, object_code
from flow._forks import compiling

_BACK_END = Path(__file__).parents[1]
_RECENT = 64  # generated kernels that stay loaded although no stream uses them
_SETTINGS_THAT_CHANGE_NO_CODE = (
    "NUMBA_CACHE_DIR",
    "NUMBA_DISABLE_JIT",
    "NUMBA_NUM_THREADS",
    "NUMBA_THREADING_LAYER",
)

_loaded: weakref.WeakValueDictionary[str, MachineCode] = weakref.WeakValueDictionary()
_lasting: set[MachineCode] = set()  # the kernels that all graphs share, and users' functions
_tied: dict[str, Any] = {}  # users' compiled functions that cannot go to disk

compiled: list[str] = []
"""Keys of the kernels that this process had to compile."""


def compile_text(source: str) -> MachineCode:
    """Compile the function `kernel` of IR that was written for one graph.

    The code is freed when nothing refers to the result, so list that in `Kernel.generated`.
    """
    code = _find_or_build(
        source, lambda key: object_code(source, "kernel", key, optimize=True), freeable=True
    )
    _keep_recent(code)
    return code


@functools.lru_cache(_RECENT)
def _keep_recent(code: MachineCode) -> None:
    """Do nothing. The cache of calls keeps the code loaded, in case the same graph is compiled again."""


@functools.cache
def compile_emitted(factory: Callable[..., str], *arguments: Hashable) -> int:
    """The address of the kernel whose IR `factory(*arguments)` returns."""
    identity = _identity(factory, arguments)
    return _address(identity, lambda key: object_code(factory(*arguments), "kernel", key, optimize=True))


@functools.cache
def compile_numba(factory: Callable[..., Callable[..., int]], *arguments: Hashable) -> int:
    """The address of the numba kernel that `factory(*arguments)` returns."""

    def build(key: str) -> bytes:
        with numba_on():
            function = cfunc(factory(*arguments))
        return object_code(function.inspect_llvm(), function.native_name, key, optimize=False)

    return _address(_identity(factory, arguments), build)


def compile_user(identity: str, make: Callable[[], Any], portable: Callable[[], bool]) -> int:
    """The address of the `cfunc` that `make` returns.

    It goes to disk only if `portable()` then says that `identity` means the same in every process.
    """

    def build(key: str) -> bytes:
        with numba_on():
            function = make()
        source = function.inspect_llvm()
        if _tied_to_process(function, source) or not portable():
            _tied[identity] = function
            raise _TiedError
        return object_code(source, function.native_name, key, optimize=False)

    with compiling(), contextlib.suppress(_TiedError):
        if identity not in _tied:
            return _address(f"{identity} {_surroundings()}", build)
    return int(_tied[identity].address)


class _TiedError(Exception):
    """The code refers to objects of this process."""


def _tied_to_process(function: Any, source: str) -> bool:
    """Whether a `cfunc`, whose IR is `source`, may depend on addresses in this process.

    numba passes such addresses in global variables: its environment, large arrays, foreign functions and
    recursive calls. Those are found by their use and not by their names, which are private to numba.
    """
    try:
        if function._library.has_dynamic_globals:
            return True
    except AttributeError:
        return True
    name = r'@"[^"]*"|@[-\w$.]+'
    variables = re.findall(rf"^({name}) = (?:\w+ )*global ", source, re.MULTILINE)
    return not set(variables).isdisjoint(re.findall(rf"= load [^@\n]*({name})", source))


@contextlib.contextmanager
def numba_on() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside for a while, since the step loop can only call machine code."""
    with compiling():
        from numba.core import config

        config.reload_config()  # otherwise numba may read the variable again while it compiles
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def cfunc(function: Callable[..., int], *, allocates: bool = False) -> Any:
    """Compile a function from int64s to an int64 with numba, uncached."""
    import numba

    # Inlined into its wrapper, a kernel that cannot raise needs nothing of numba at run time.
    signature = numba.int64(*[numba.int64] * len(inspect.signature(function).parameters))
    return numba.cfunc(signature, error_model="numpy", _nrt=allocates, forceinline=True)(function)


def _identity(factory: Callable[..., Any], arguments: tuple[Hashable, ...]) -> str:
    return f"{factory.__qualname__} {arguments!r} {source_digest(inspect.getfile(factory))} {_surroundings()}"


@functools.cache
def source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _surroundings() -> str:
    """Whatever else a kernel's code can depend on: the helpers it calls, numba's settings, and versions."""
    with compiling():
        from importlib.metadata import PackageNotFoundError, version

        versions = [version("numba")]
        with contextlib.suppress(PackageNotFoundError):  # only a few sizes of FFT need it
            versions.append(version("rocket-fft"))
    settings = [
        f"{name}={value!a}"
        for name, value in sorted(os.environ.items())
        if name.startswith("NUMBA_") and name not in _SETTINGS_THAT_CHANGE_NO_CODE
    ]
    helpers = [source_digest(str(path)) for path in sorted(_BACK_END.rglob("*.py"))]
    return " ".join([*helpers, *versions, *settings])


@functools.cache
def _platform() -> str:
    """What all machine code depends on: the compiler, the CPU, and how Python's objects are laid out."""
    with compiling():
        import llvmlite.binding as llvm
        from llvmlite import __version__ as version

        machine = f"{llvm.get_process_triple()} {target()} {object_layout.interface()}"
    return f"{version} {machine} {source_digest(__file__)} {source_digest(machine_code.__file__)}"


def _address(identity: str, build: Callable[[str], bytes]) -> int:
    """The address of a kernel that stays loaded for as long as the process lives."""
    code = _find_or_build(identity, build, freeable=False)
    _lasting.add(code)
    return code.address


def _find_or_build(identity: str, build: Callable[[str], bytes], *, freeable: bool) -> MachineCode:
    """Find a kernel among those loaded or on disk, or else have `build(key)` make its object code."""
    key = "k" + hashlib.sha256(f"{_platform()} {identity}".encode()).hexdigest()[:40]
    if code := _loaded.get(key):  # a retune need not wait for another thread's compile
        return code
    with compiling():
        if code := _loaded.get(key):
            return code
        entry = cache.read(key)
        if entry is None:
            entry = build(key)
            compiled.append(key)
            cache.write(key, entry)
        code = _loaded[key] = machine_code.load(entry, key, freeable=freeable)
        return code
