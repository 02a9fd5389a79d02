"""The instructions that exported C executes for each input sample on a Cortex-M4F, counted under qemu."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

from blocks import FIR, SOS, Decimator, Mixer
from flow import Graph

from .timing import heading, row

_BUILD = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -nostartfiles"
_BLOCK = 256  # samples in a call
_PROGRAM = """#include "bank.h"
static bank_state state;
static float x[BANK_NUMBERS_IN * BLOCK], y[BANK_NUMBERS_OUT * BANK_MAX_OUT(BLOCK)];
void _start(void)
{
    for (unsigned k = 0; k < sizeof x / sizeof *x; k++) x[k] = (float)(k * k % 61) / 61 - 0.5f;
    bank_reset(&state);
    for (int call = 0; call < CALLS; call++) bank_process(&state, x, BLOCK, y);
    __asm__ volatile("mov r0, #0; mov r7, #1; svc 0"); /* exit */
}
"""


def _executed(folder: Path, calls: int) -> int:
    """qemu logs one line for each instruction."""
    sizes = f"-DCALLS={calls} -DBLOCK={_BLOCK}"
    for command in (
        f"{_BUILD} --specs=nosys.specs {sizes} count.c bank.c -lm -o count",
        "qemu-arm -cpu max -singlestep -d exec,nochain -D log count",
    ):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return (folder / "log").read_bytes().count(b"\n")


def instructions(folder: Path) -> Iterator[str]:
    """The peers' counts are recorded ones, made in the same way with gcc 12."""
    cases = [
        ("5 biquads", SOS(signal.ellip(10, 1, 60, 0.2, output="sos")), np.float32, "CMSIS-DSP, 41"),
        ("64 taps, down by 4", FIR(signal.firwin(64, 0.25)) >> Decimator(4), np.float32, "CMSIS-DSP, 51"),
        ("Complex mixer", Mixer(0.1234567), np.complex64, "a table oscillator, 31"),
    ]
    (folder / "count.c").write_text(_PROGRAM)
    yield "\n" + heading('`precision="single"`', "Instructions a sample", "Peer", "Bytes of state")
    for title, block, dtype, peer in cases:
        _, header = Graph.of(block).export_c(folder / "bank.c", dtype, precision="single")
        count = (_executed(folder, 3) - _executed(folder, 1)) / (2 * _BLOCK)  # without starting up
        yield row(title, round(count), peer, re.findall(r"([\d,]+) bytes of state", header.read_text())[0])
