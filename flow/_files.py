"""Reading and writing whole files safely."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, with its suffix, and rename it over `path`.

    If the body raises, the temporary file is removed and `path` is left as it was. A link is
    followed. A device or named pipe cannot be replaced, so it is yielded itself.
    """
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a directory; give a file name", str(given))
    if given.exists() and not given.is_file():
        yield given
        return
    target = Path(os.path.realpath(given))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(given))
    temporary = target.with_name(f".{target.stem[:40]}.{os.urandom(6).hex()}.part{given.suffix[:20]}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:  # name the file that the user asked for
        raise OSError(error.errno, error.strerror, str(given)) from None
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only here
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The file's contents, or ValueError if there are more than `limit` bytes."""
    pieces, size = [], 0
    with open(path, "rb") as file:
        known = os.fstat(file.fileno()).st_size  # 0 for a pipe
        while max(known, size) <= limit and (piece := file.read(1 << 20)):
            pieces.append(piece)
            size += len(piece)
    if max(known, size) > limit:
        raise ValueError(f"it is larger than the limit of {limit / 2**20:g} MiB")
    return b"".join(pieces)


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(data: bytes, fallback: str | None = None) -> str:
    """Text in UTF-8, -16 or -32, marked or not; failing that in the `fallback` code page, if given."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        # Digits and punctuation in unmarked UTF-16 have a zero in every other byte.
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        if max(even, odd) > min(len(data), 4096) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8":
            raise ValueError(f"byte {error.start} is not {encoding.upper()} text; save it as UTF-8") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(fallback, "replace")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # Ctrl-Z is the end-of-file mark of DOS
