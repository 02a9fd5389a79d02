"""Export graphs as C, build them into one program and run them."""

import functools
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from flow import Graph
from support.scale import SCALE

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
C_TYPES = {
    "float32": "float",
    "float64": "double",
    "int16": "int16_t",
    "int32": "int32_t",
    "int64": "int64_t",
}
CHUNKS = [1, 0, 2, 1, 7, 600, 3, 64, 31, 1, 130]


thorough = pytest.mark.skipif(SCALE == 1, reason="`make test-export` runs it")


def tool(name):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return name


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[:3000]
    return done.stdout


@functools.cache
def sanitizers():
    """Their flags, if their libraries are installed."""
    command = [tool("gcc"), *SANITIZERS, "-x", "c", "-", "-o", "/dev/null"]
    return SANITIZERS * (subprocess.run(command, input=b"int main(){}", capture_output=True).returncode == 0)


def numbers(x):
    x = np.ascontiguousarray(x)
    return x.view(x.real.dtype).ravel()


class Batch:
    """Each case is fed in uneven chunks, from and to arrays of just the size that the header promises."""

    def __init__(self, folder):
        self.folder, self.cases, self.code, self.supplied = Path(folder), [], [], []

    def add(self, graph, inputs, dtype=None, *, supplied="", between=None, **options):
        """Add a case, and return its number.

        `supplied` is C for the functions that the header asks for, or makes that from the header's text.
        `between` is (sample, C statements) to run at that point. In both, $ stands for the case's name.
        """
        graph, name = Graph.of(graph), f"case{len(self.cases)}"
        graph.export_c(self.folder / f"{name}.c", dtype or [x.dtype for x in inputs], **options)
        header = (self.folder / f"{name}.h").read_text()
        supplied = supplied(header) if callable(supplied) else supplied
        self.supplied.append(supplied.replace("$", name))
        ports = [port.lower() for port in re.findall(r"#define CASE\d+_NUMBERS_(\w+)", header)]
        real = numbers(inputs[0]).dtype
        kind, ins, outs = C_TYPES[real.name], ports[: len(inputs)], ports[len(inputs) :]
        for port, x in zip(ins, inputs, strict=True):
            numbers(x).tofile(self.folder / f"{name}.{port}")
        stop, statements = between or (len(inputs[0]), "")
        due = {port: f"$_count_{port}(state, count)" for port in ports} | {ins[0]: "count"}
        lines = [f'#include "$.h"\n{supplied}\nstatic void drive_$(void) {{']
        lines += [f'FILE *file_{p} = fopen("$.{p}", "{"rb" if p in ins else "wb"}");' for p in ports]
        lines += [
            "$_state *state = malloc(sizeof *state); memset(state, 0xFF, sizeof *state); $_reset(state);",
            f"for (size_t done = 0, turn = 0; done < {len(inputs[0])}; turn++) {{",
            f"size_t count = chunks[turn % {len(CHUNKS)}], end = done < {stop} ? {stop} : {len(inputs[0])};",
            "count = count < end - done ? count : end - done;",
        ]
        for p in ports:
            lines.append(f"const size_t due_{p} = {due[p]}, size_{p} = due_{p} * @_NUMBERS_{p.upper()};")
            lines += [f"if (due_{p} > @_MAX_{p.upper()}(count)) abort();"] * (p != ins[0])
            lines.append(f"{kind} *{p} = malloc(size_{p} * sizeof *{p} + !size_{p});")
        lines += [f"if (fread({p}, sizeof *{p}, size_{p}, file_{p}) != size_{p}) abort();" for p in ins]
        lines.append(f"if ($_process(state, {', '.join([*ins, 'count', *outs])}) != due_{outs[0]}) abort();")
        lines += [f"fwrite({p}, sizeof *{p}, size_{p}, file_{p});" for p in outs]
        lines += [f"free({p});" for p in ports]
        lines += [
            "$_state *moved = malloc(sizeof *state); *moved = *state; free(state); state = moved;",
            f"done += count; if (count && done == {stop}) {{ {statements} }}",
            "} free(state);",
            *(f"fclose(file_{p});" for p in ports),
            "}",
        ]
        self.code.append("\n".join(lines).replace("$", name).replace("@", name.upper()))
        self.cases.append((name, outs, real))
        return len(self.cases) - 1

    @property
    def sources(self):
        return [f"{name}.c" for name, *_ in self.cases]

    def run(self, *flags):
        """The flat outputs of each case."""
        main = "".join(f"drive_{name}();" for name, *_ in self.cases)
        (self.folder / "main.c").write_text(
            "#include <math.h>\n#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n"
            f"static const size_t chunks[] = {{{', '.join(map(str, CHUNKS))}}};\n"
            + "\n".join(self.code)
            + f"\nint main(void) {{ {main} return 0; }}\n"
        )
        flags = flags or ("-O0", *sanitizers())
        call(tool("gcc"), "-std=c99", "-w", "-c", "main.c", cwd=self.folder)
        call(
            "gcc", "-std=c99", *STRICT, *flags, "main.o", *self.sources, "-lm", "-o", "main", cwd=self.folder
        )
        call(self.folder / "main", cwd=self.folder, env={"ASAN_OPTIONS": "detect_leaks=0"})
        return [
            [np.fromfile(self.folder / f"{name}.{p}", real) for p in outs] for name, outs, real in self.cases
        ]

    def run_self_test(self, case):
        """Build the self-test of a case that was added with one, and return what it prints."""
        name = self.cases[case][0]
        (self.folder / "supplied.c").write_text(
            f'#include <math.h>\n#include "{name}.h"\n{self.supplied[case]}\n'
        )
        call(tool("gcc"), "-std=c99", "-w", "-c", "supplied.c", cwd=self.folder)
        files = f"{name}.c", f"{name}_test.c", "supplied.o"
        call("gcc", "-std=c99", *STRICT, *sanitizers(), *files, "-lm", "-o", "test", cwd=self.folder)
        return call(self.folder / "test", env={"ASAN_OPTIONS": "detect_leaks=0"})

    def check_syntax(self, compiler, *flags):
        call(tool(compiler), *flags, *STRICT, "-fsyntax-only", *self.sources, cwd=self.folder)
