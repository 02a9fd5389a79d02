"""The names that exported files may have, and writing them without harm to any other file."""

from __future__ import annotations

import contextlib
import errno
import re
from collections.abc import Mapping
from pathlib import Path

from flow._files import PathLike, replacing

_INCLUDED = ("math", "stddef", "stdint", "stdio", "string")
"""Headers without which the exported code itself cannot be built."""

_STANDARD_HEADERS = {
    "the C standard": """
        assert complex ctype errno fenv float inttypes iso646 limits locale setjmp signal stdalign stdarg
        stdatomic stdbit stdbool stdckdint stdcountof stdfix stdlib stdmchar stdnoreturn tgmath threads time
        uchar wchar wctype""",
    "POSIX": """
        aio cpio devctl dirent dlfcn endian fcntl fmtmsg fnmatch ftw glob grp iconv langinfo libgen libintl
        monetary mqueue ndbm netdb nl_types poll pthread pwd regex sched search semaphore spawn strings
        stropts syslog tar termios trace ucontext ulimit unistd utime utmpx wordexp""",
    "glibc or musl": """
        a.out aliases alloca ar argp argz byteswap crypt elf envz err error execinfo features
        features-time64 fpu_control fstab fts gconv getopt gnu-versions gshadow ieee754 ifaddrs lastlog link
        malloc mcheck memory mntent nss obstack paths printf proc_service pty re_comp regexp resolv sgtty
        shadow stab stdc-predef stdio_ext syscall sysexits termio thread_db ttyent utmp values wait""",
    "newlib or picolibc": """
        _ansi _newlib_version _syslist envlock fastmath ieeefp newlib picolibc picotls reent regdef unctrl""",
    "Apple's C library": "_ctype _stdio _types _wctype availability runetype targetconditionals util xlocale",
    "Microsoft's C library": """
        conio corecrt crtdbg crtdefs direct dos excpt intrin io process sal share tchar vadefs vcruntime
        windows""",
    "the compiler": "arm_acle arm_neon cpuid emmintrin immintrin omp syslimits unwind varargs xmmintrin",
}

_BANNER = re.compile(rb"/\* (A graph|'.{0,90}'), exported by bandflow\.")
"""How every file of every release begins, once the lines of its first comment are joined."""

_BANNER_BYTES = 256


def source_path(given: PathLike) -> Path:
    """Return the path of the source file, or refuse one whose header could not be used."""
    path = Path(given)
    if path.suffix != ".c":
        raise ValueError(f"the name of the C file must end in .c, as in bank.c, not {str(given)!r}")
    if any(c in "\"'\\" or not c.isprintable() for c in path.stem) or "??" in path.stem:
        raise ValueError(f"{path.name!r} cannot be named in an #include; use letters, digits and underscores")
    if path.stem.lower() in _INCLUDED:
        raise ValueError(f"{path.stem}.h would hide the C library's own header; choose another name")
    return path


def hiding_warnings(path: Path) -> list[str]:
    """Say so if the header has a standard one's name. Case is ignored, as some file systems ignore it."""
    name = path.stem.lower()
    return [
        f"{path.stem}.h will hide <{name}.h> of {owner} wherever its folder is on the include path; "
        "choose another name"
        for owner, names in _STANDARD_HEADERS.items()
        if name in names.split()
    ]


def write_all(files: Mapping[Path, str], overwrite: bool) -> None:
    """Write every file or none. Without `overwrite`, only what bandflow wrote may be replaced."""
    foreign = [] if overwrite else list(filter(_is_foreign, files))
    if foreign:
        others = "".join(f", nor {path.name}" for path in foreign[1:])
        raise FileExistsError(
            errno.EEXIST,
            f"bandflow did not write this file{others}, so nothing was exported; choose another name, or "
            "allow replacing with overwrite=True (--force on the command line)",
            str(foreign[0]),
        )
    with contextlib.ExitStack() as stack:
        for path, contents in files.items():
            stack.enter_context(replacing(path)).write_bytes(contents.encode())


def _is_foreign(path: Path) -> bool:
    """Whether a file holds anything other than an earlier export."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_BANNER_BYTES)
    return bool(start) and not _BANNER.match(re.sub(rb"\r?\n \* ", b" ", start))
