"""A stream as bytes, which Dask moves about without compiling it at every stop."""

from __future__ import annotations

import contextlib
import itertools
import os
import pickle
import site
import sys
import sysconfig
from types import ModuleType
from typing import NamedTuple

from flow._backend.native.runtime.frozen_function import numba_pickler
from flow._forks import fork_safe_lock
from flow._run.stream import Stream

_OUR_PACKAGES = "blocks", "flow", "graphs", "bandflow"
_registry = fork_safe_lock()  # cloudpickle has one list, for the process, of the modules that it copies


class _Parcel(NamedTuple):
    """Two pickles of a stream: one names the user's modules, and one holds what it needs of them."""

    by_name: bytes
    by_value: bytes | None


def frozen(stream: Stream) -> bytes:
    """The stream, with the code of any block that comes from the user's own files."""
    import cloudpickle  # type: ignore[import-untyped]

    with _registry:
        by_name, by_value = cloudpickle.dumps(stream), None
        modules = _users_modules()
        if any(module.__name__.encode() in by_name for module in modules):
            # If the code reads something that cannot be pickled, the workers may still have its file.
            with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
                for pickler, module in itertools.product((cloudpickle, numba_pickler()), modules):
                    if module.__name__ not in pickler.list_registry_pickle_by_value():
                        pickler.register_pickle_by_value(module)
                        stack.callback(pickler.unregister_pickle_by_value, module)
                by_value = cloudpickle.dumps(stream)
    return pickle.dumps(_Parcel(by_name, by_value))


def thawed(data: bytes) -> Stream:
    """The stream again. Modules that can be imported are, since a copy of a class would overwrite it."""
    parcel: _Parcel = pickle.loads(data)
    try:
        stream: Stream = pickle.loads(parcel.by_name)
    except (ImportError, AttributeError):
        if parcel.by_value is None:
            raise
        stream = pickle.loads(parcel.by_value)
    return stream


def _users_modules() -> list[ModuleType]:
    """The modules that came neither with Python, nor from an installed package, nor with bandflow."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.join(folder, "") for folder in folders)
    found = []
    for name, module in list(sys.modules.items()):
        # Asking a lazy module for an attribute would load it.
        facts = object.__getattribute__(module, "__dict__") if issubclass(type(module), ModuleType) else {}
        path = facts.get("__file__") or ""
        is_own = path.endswith(".py") and not path.startswith(installed) and facts.get("__name__") == name
        if is_own and name != "__main__" and name.partition(".")[0] not in _OUR_PACKAGES:
            found.append(module)
    return found
