"""The CPU that code is compiled for: the host, unless numba's own variables name another."""

from __future__ import annotations

import functools
import os
from typing import Any, NamedTuple

import numpy as np


class Target(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    registers: int

    def machine(self, level: int = 3) -> Any:
        """A new LLVM target machine."""
        import llvmlite.binding as llvm

        family = llvm.Target.from_triple(llvm.get_process_triple())
        reloc = "static" if family.name.startswith("x86") else "default"
        return family.create_target_machine(self.name, self.features, level, reloc, "jitdefault", jit=True)


@functools.cache
def target() -> Target:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
    offered = set(features.split(","))
    if "+avx512f" in offered:
        return Target(name, features, vector_bytes=64, registers=32)
    x86 = llvm.get_process_triple().startswith("x86")
    return Target(name, features, vector_bytes=32 if "+avx" in offered else 16, registers=16 if x86 else 32)


def vector_lanes(real: type) -> int:
    """How many numbers of this type a vector register holds."""
    return target().vector_bytes // np.dtype(real).itemsize
