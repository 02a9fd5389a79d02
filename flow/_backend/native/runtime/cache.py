"""Compiled objects on disk. Anything that goes wrong here only costs a recompile."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import re
from pathlib import Path

from flow._errors import warn
from flow._integers import round_up

_MEGABYTES = 256.0  # unless BANDFLOW_CACHE_MB says otherwise
_SEAL_BYTES = 32
_BLOCK = 4096  # a file takes up a whole number of these
_OURS = re.compile(r"k[0-9a-f]{40}(\.[0-9a-f]{16})?")  # an entry, or one whose writer was killed
_room: dict[tuple[Path, int], int] = {}  # bytes that may be written before a folder is measured again


def directory() -> Path:
    if chosen := os.environ.get("BANDFLOW_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bandflow"


def _limit() -> int:
    """How many bytes the entries may take up."""
    given = os.environ.get("BANDFLOW_CACHE_MB") or _MEGABYTES
    with contextlib.suppress(ValueError):
        if 0 <= float(given) * 1e6 < math.inf:
            return int(float(given) * 1e6)
    warn(f"BANDFLOW_CACHE_MB should be a number of megabytes, not {given!r}; using {_MEGABYTES:g}")
    return int(_MEGABYTES * 1e6)


def _seal(key: str, content: bytes) -> bytes:
    """The checksum that an entry starts with."""
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The entry, or None if it is missing or damaged."""
    try:
        sealed = (directory() / key).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory
        return None
    with contextlib.suppress(OSError):
        os.utime(directory() / key)  # many file systems do not record reads
    seal, content = sealed[:_SEAL_BYTES], sealed[_SEAL_BYTES:]
    return content if seal == _seal(key, content) else None


def write(key: str, content: bytes) -> None:
    """Store an entry by renaming, so that other processes see all of it or none."""
    sealed, limit = _seal(key, content) + content, _limit()
    if _on_disk(len(sealed)) > limit:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = directory()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / f"{key}.{os.urandom(8).hex()}"
        try:
            draft.write_bytes(sealed)
            os.replace(draft, folder / key)
        finally:
            draft.unlink(missing_ok=True)
        room = _room.get((folder, limit), 0) - _on_disk(len(sealed))
        # Other processes may be writing too, so none of them counts on all of the room.
        _room[folder, limit] = room if room >= 0 else min(limit - _trim(folder, limit), limit // 16)


def _on_disk(size: int) -> int:
    return round_up(size, _BLOCK)


def _trim(folder: Path, limit: int) -> int:
    """Past `limit`, delete the entries that have gone unused longest. Return the bytes that remain."""
    entries = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # another process may have deleted it
            status = os.stat(os.path.join(folder, name))
            entries.append((status.st_mtime_ns, _on_disk(status.st_size), name))
    total = sum(size for _, size, _ in entries)
    goal = total if total <= limit else limit * 3 // 4  # or every later write would measure it again
    for _, size, name in sorted(entries):
        if total <= goal:
            break
        with contextlib.suppress(OSError):
            (folder / name).unlink(missing_ok=True)
            total -= size
    return total
