"""Change each table and constant of exported C in turn, and see whether its self-test notices.

All the mutants of a file are in one program, which picks one at run time, so there is one compilation.
"""

import re
from typing import NamedTuple

import numpy as np

from flow._backend.c.library import library
from support.exported import call, tool

TABLE = re.compile(r"(?ms)^static const (\w+) (\w+)((?:\[\d+\])+) = \{(.*?)^\};")
NUMBER = r"-?(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+|\d+)"
REAL = r"(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)f?"
WEIGHT = r"(?<![\w.])\d+(?= \* (?:\(u?int\d+_t\))?\w+_(?:in|out|now)(?:_\d+)?\[)"
SHIFT_OR_LENGTH = r"(?<=[\])], )\d+(?=\))"

DRIVER = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
#include "g.h"
int self_test(void);
void mutate(int number);
static const double levels[3] = {0.05, 1, 20};
static g_state state;
$arrays

/* Run on noise that has nothing to do with the self-test's: quiet, at full scale, and far too loud. */
static void run(void) {
    srand(1);
    $filling
    g_reset(&state);
    g_process(&state, $arguments);
}

int main(void) {
    run();
    $keeping
    for (int number = -1; number < $count; number++) {
        int status;
        fflush(stdout);
        if (!fork()) {
            double effect = 0;
            int moved = 0;
            alarm(60);
            mutate(number);
            if (self_test()) _exit(1);
            run();
            $comparing
            printf("\\nsurvivor %d %g %d\\n", number, effect, moved);
            exit(0);
        }
        wait(&status);
    }
    return 0;
}
"""
SAMPLES = 9000

INERT = 1e-4
"""A change that moves no output by this much of its peak may pass, being so near to a rounding error."""


class Survivor(NamedTuple):
    """A change that the self-test passed.

    On other noise, its `effect` is the largest change over the output's peak, and it `moved` so many numbers
    by more than `INERT` of that.
    """

    change: str
    effect: float
    moved: int


def changed(value, is_real, largest=1.0):
    return (value * 1.125 or largest / 8) if is_real else int(value) + 1


def with_mutants(code, most_entries):
    """Return the code with a function `mutate`, and a description of each change that it can make."""
    changes, cases, rng = [], [], np.random.default_rng(0)

    def table(match):
        kind, name, _, body = match.groups()
        values = [
            float(v) if kind in ("float", "double") else int(v) for v in re.findall(rf"(?<!\w){NUMBER}", body)
        ]
        for k in rng.permutation(len(values))[:most_entries]:
            new = changed(values[k], kind in ("float", "double"), max(map(abs, values)))
            cases.append(f"case {len(changes)}: (({kind} *){name})[{k}] = {new!r}; break;")
            changes.append(f"{name}[{k}] = {values[k]}")
        return match[0].replace("static const", "static", 1)

    def constant(match):
        is_real = re.fullmatch(REAL, match[0])
        new = repr(changed(float(match[0].rstrip("f")), is_real)) + "f" * match[0].endswith("f")
        changes.append(f"{match[0]} in {match.string.strip()}")
        return f"(mutant == {len(changes) - 1} ? {new} : {match[0]})"

    def paragraph(lines):
        """Library functions are the same for every graph, and have tests of their own."""
        name = re.search(r"(?m)^static .*?(\w+)\(", lines)
        if TABLE.search(lines) or (name and name[1] in library()):
            return TABLE.sub(table, lines)
        bare = re.sub(r"(?s)/\*.*?\*/", "", lines).split("\n")
        return "\n".join(re.sub(f"{REAL}|{WEIGHT}|{SHIFT_OR_LENGTH}", constant, line) for line in bare)

    body = "\n\n".join(map(paragraph, code.split("\n\n")))
    mutate = f"void mutate(int number) {{ mutant = number; switch (number) {{ {' '.join(cases)} }} }}"
    return f"static int mutant = -1;\n{body}\n{mutate}\n", changes


def survivors(graph, folder, dtype, *, level=1.0, most_entries=6, supplied=lambda header: "", **options):
    """Return the number of mutants, and those that passed. The code itself must pass."""
    source, header, test = graph.export_c(folder / "g.c", dtype, self_test=True, **options)
    code, changes = with_mutants(source.read_text(), most_entries)
    declared = header.read_text()
    (folder / "mutants.c").write_text(code + supplied(declared))
    (folder / "test.c").write_text(test.read_text().replace("int main(", "int self_test("))
    kind = re.search(r"Samples are arrays of (\w+)", declared)[1]
    ports = [port.lower() for port in re.findall(r"#define G_NUMBERS_(\w+)", declared)]
    ins, outs = ports[: len(graph.inputs)], ports[len(graph.inputs) :]
    most = {p: f"G_MAX_{p.upper()}({SAMPLES})" for p in ports} | {ins[0]: SAMPLES}
    size = {p: f"{most[p]} * G_NUMBERS_{p.upper()}" for p in ports}
    each = {p: f"for (size_t k = 0; k < {size[p]}; k++)" for p in ports}
    noise = f"(2.0 * rand() / RAND_MAX - 1) * {level}"
    parts = {
        "arrays": [
            f"static {kind} {p}[{size[p]}], kept_{p}[{size[p]}]; static double peak_{p};" for p in ports
        ],
        "filling": [f"{each[p]} {p}[k] = {noise} * levels[3 * k / ({size[p]})];" for p in ins],
        "arguments": [", ".join([*ins, str(SAMPLES), *outs])],
        "keeping": [f"{each[p]} peak_{p} = fmax(peak_{p}, fabs(kept_{p}[k] = {p}[k]));" for p in outs],
        "comparing": [
            f"{each[p]} {{ const double change = fabs((double){p}[k] - kept_{p}[k]) / peak_{p};"
            f"effect = fmax(effect, change); moved += change >= {INERT}; }}"
            for p in outs
        ],
        "count": [str(len(changes))],
    }
    (folder / "driver.c").write_text(re.sub(r"\$(\w+)", lambda word: "\n".join(parts[word[1]]), DRIVER))
    call(tool("gcc"), "-w", "-O1", "mutants.c", "test.c", "driver.c", "-lm", "-o", "mutants", cwd=folder)
    passed = re.findall(r"survivor (\S+) (\S+) (\S+)", call(folder / "mutants"))
    assert passed[:1] == [("-1", "0", "0")], "the self-test fails the code as it was exported"
    return len(changes), [
        Survivor(changes[int(number)], float(effect), int(moved)) for number, effect, moved in passed[1:]
    ]
