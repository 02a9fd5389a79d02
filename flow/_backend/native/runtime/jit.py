"""Turn a kernel into an address, through the disk cache.

Machine code is cached rather than numba's own records, so a warm start does not import numba.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

from flow._backend.native.emit.target import target
from flow._backend.native.runtime import cache
from flow._backend.native.runtime import object_layout as objects
from flow._forks import compiling

_BACK_END = Path(__file__).parents[1]
_loaded: dict[str, int] = {}
_tied: dict[str, Any] = {}  # compiled functions that cannot go to disk, kept alive
_HUGE = 3_000_000  # characters of IR past which optimizing takes longer than it is worth
_HARMLESS = (
    "NUMBA_CACHE_DIR",
    "NUMBA_DISABLE_JIT",
    "NUMBA_NUM_THREADS",
    "NUMBA_THREADING_LAYER",
)  # to our code

compiled: list[str] = []
"""Keys of the kernels that this process had to compile."""


def compile_text(source: str) -> int:
    """The address of the function `kernel` in LLVM IR."""
    return _address(source, lambda key: _object(source, "kernel", key, optimize=True))


@functools.cache
def compile_emitted(factory: Callable[..., str], *arguments: Hashable) -> int:
    """The address of the kernel whose IR `factory(*arguments)` returns."""
    identity = _identity(factory, arguments)
    return _address(identity, lambda key: _object(factory(*arguments), "kernel", key, optimize=True))


@functools.cache
def compile_numba(factory: Callable[..., Callable[..., int]], *arguments: Hashable) -> int:
    """The address of the numba kernel that `factory(*arguments)` returns."""

    def build(key: str) -> bytes:
        with numba_on():
            function = cfunc(factory(*arguments))
        return _object(function.inspect_llvm(), function.native_name, key, optimize=False)

    return _address(_identity(factory, arguments), build)


def compile_user(identity: str, make: Callable[[], Any], portable: Callable[[], bool]) -> int:
    """The address of the `cfunc` that `make` returns. It goes to disk if it is then `portable`."""

    def build(key: str) -> bytes:
        with numba_on():
            function = make()
        source = function.inspect_llvm()
        # numba links a recursive call only when it loads the code, and marks it as unresolved until then.
        local = function._library.has_dynamic_globals or re.search(
            r"load.*NumbaEnv|numba\.unresolved", source
        )
        if local or not portable():
            _tied[identity] = function
            raise _TiedError
        return _object(source, function.native_name, key, optimize=False)

    with compiling(), contextlib.suppress(_TiedError):
        if identity not in _tied:
            return _address(f"{identity} {_surroundings()}", build)
    return int(_tied[identity].address)


class _TiedError(Exception):
    """The code refers to objects of this process."""


@contextlib.contextmanager
def numba_on() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside for a while, since the step loop can only call machine code."""
    with compiling():
        from numba.core import config

        config.reload_config()  # or it may read the variable again halfway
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
        from importlib.metadata import version

        versions = version("numba"), version("rocket-fft")
    settings = [
        f"{k}={v!a}" for k, v in sorted(os.environ.items()) if k.startswith("NUMBA_") and k not in _HARMLESS
    ]
    helpers = [source_digest(str(path)) for path in sorted(_BACK_END.rglob("*.py"))]
    return " ".join([*helpers, *versions, *settings])


@functools.cache
def _platform() -> str:
    """What all machine code depends on: the compiler, the CPU, and how Python's objects are laid out."""
    with compiling():
        import llvmlite.binding as llvm
        from llvmlite import __version__ as version

        machine = f"{llvm.get_process_triple()} {target()} {objects.interface()}"
    return f"{version} {machine} {source_digest(__file__)}"


def _address(identity: str, build: Callable[[str], bytes]) -> int:
    key = "k" + hashlib.sha256(f"{_platform()} {identity}".encode()).hexdigest()[:40]
    if key in _loaded:  # a retune need not wait for another thread's compile
        return _loaded[key]
    with compiling():
        import llvmlite.binding as llvm

        if key not in _loaded:
            entry = cache.read(key)
            if entry is None:
                entry = build(key)
                compiled.append(key)
                cache.write(key, entry)
            symbols, _, code = entry.partition(b"\n")
            _provide(symbols.decode().split())
            engine = _engine()
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine.get_function_address(key)
        return _loaded[key]


def _object(source: str, entry: str, key: str, *, optimize: bool) -> bytes:
    """A line naming the outside symbols needed, then object code whose only symbol is `key`."""
    import llvmlite.binding as llvm

    level = 0 if len(source) > _HUGE else 2
    machine = target().machine(level)
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    for value in (*module.functions, *module.global_variables):
        if value.name == entry:
            value.name = key
        elif not value.is_declaration and not value.name.startswith("llvm."):
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager() if optimize and level else llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
    outside = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    code: bytes = machine.emit_object(module)
    return " ".join(name for name in outside if not name.startswith("llvm.")).encode() + b"\n" + code


def _provide(symbols: list[str]) -> None:
    """Load numba's and rocket-fft's run-time libraries if the code calls into them."""
    import llvmlite.binding as llvm

    def missing() -> list[str]:
        return [s for s in symbols if not (llvm.address_of_symbol(s) or hasattr(ctypes.pythonapi, s))]

    if missing():
        import rocket_fft  # noqa: F401
        from numba.core.registry import cpu_target

        cpu_target.target_context  # noqa: B018 - making the context registers numba's helpers
        if missing():
            cpu_target.target_context.refresh()
        if missing():
            raise RuntimeError(f"a kernel needs {missing()}, which numba does not provide; reinstall numba")


@functools.cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target().machine())
