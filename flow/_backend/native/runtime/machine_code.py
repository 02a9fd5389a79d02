"""Turn LLVM IR into object code, and load that into this process. Call these only while `compiling`."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import weakref
from typing import Any

from flow._backend.native.emit.target import target

_LONGEST_OPTIMIZED = 3_000_000  # characters of IR; optimizing more takes longer than it is worth
_unused_engines: list[Any] = []


class MachineCode:
    """A loaded function. Its `address` may be called only while something refers to this object."""

    def __init__(self, address: int) -> None:
        self.address = address


def object_code(source: str, function: str, symbol: str, *, optimize: bool) -> bytes:
    """Compile IR into an object that exports only `function`, under the name `symbol`.

    The result starts with a line that names the outside symbols it needs. Invalid IR raises RuntimeError.
    """
    import llvmlite.binding as llvm

    level = 0 if len(source) > _LONGEST_OPTIMIZED else 2
    # A context holds on to every type and constant that it has seen, so each module gets its own.
    with (
        llvm.create_context() as context,
        target().machine(level) as machine,
        llvm.parse_assembly(source, context) as module,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        _verify(module, function)
        for value in (*module.functions, *module.global_variables):
            if value.name == function:
                value.name = symbol
            elif not value.is_declaration and not value.name.startswith("llvm."):
                value.linkage = "internal"
        _run_passes(module, machine, optimize=optimize and level > 0)
        declared = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
        needed = " ".join(name for name in declared if not name.startswith("llvm."))
        code: bytes = machine.emit_object(module)
    return needed.encode() + b"\n" + code


def _verify(module: Any, function: str) -> None:
    """Raise RuntimeError for the faults on which LLVM's later stages would end the process."""
    module.verify()
    if not any(f.name == function and not f.is_declaration for f in module.functions):
        raise RuntimeError(f"the kernel's IR does not define the function {function}")
    for f in module.functions:
        # LLVM gives attributes to the intrinsics that it knows, and takes any other for an outside function.
        if f.name.startswith("llvm.") and not list(f.attributes):
            raise RuntimeError(f"the kernel's IR calls {f.name}, which this release of LLVM does not have")


def _run_passes(module: Any, machine: Any, *, optimize: bool) -> None:
    import llvmlite.binding as llvm

    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    with llvm.create_pass_builder(machine, options) as builder:
        passes = builder.getModulePassManager() if optimize else llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, builder)
        # Closing a pass manager frees nothing, because an empty method of its first base class hides
        # the right one. If llvmlite renames that one, the pass manager is left to llvmlite.
        if dispose := getattr(llvm.NewPassManager, "_dispose", None):
            dispose(passes)
            passes.detach()


def load(code: bytes, symbol: str, *, freeable: bool) -> MachineCode:
    """Load what `object_code` made. If `freeable`, it is unloaded some time after the result is dropped."""
    import llvmlite.binding as llvm

    while _unused_engines:
        _unused_engines.pop().close()
    needed, _, image = code.partition(b"\n")
    _provide(needed.decode().split())
    # An engine frees its code all at once, so code that may be freed needs an engine of its own.
    engine = _new_engine() if freeable else _lasting_engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(image))
    engine.finalize_object()
    loaded = MachineCode(engine.get_function_address(symbol))
    if freeable:
        # The collector may run in any thread, even inside LLVM or during a fork. So it only
        # hands the engine over, and the next load closes it while holding the compiler's lock.
        weakref.finalize(loaded, _unused_engines.append, engine).atexit = False
    return loaded


def _provide(symbols: list[str]) -> None:
    """Load numba's and rocket-fft's run-time libraries if the code calls into them."""
    import llvmlite.binding as llvm

    def missing() -> list[str]:
        return [s for s in symbols if not (llvm.address_of_symbol(s) or hasattr(ctypes.pythonapi, s))]

    if missing():
        with contextlib.suppress(ImportError):  # a kernel that needs it has been refused already
            import rocket_fft  # noqa: F401
        from numba.core.registry import cpu_target

        cpu_target.target_context  # noqa: B018 - making the context registers numba's helpers
        if missing():
            cpu_target.target_context.refresh()
        if missing():
            raise RuntimeError(f"a kernel needs {missing()}, which numba does not provide; reinstall numba")


def _new_engine() -> Any:
    import llvmlite.binding as llvm

    # An engine must start with a module. Taking that away again spares the time and memory to compile it.
    with llvm.parse_assembly("") as empty:
        engine = llvm.create_mcjit_compiler(empty, target().machine())
        engine.remove_module(empty)
    return engine


_lasting_engine = functools.cache(_new_engine)
