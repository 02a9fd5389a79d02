"""How long `Stream.retune` takes beside a long filter, and how fast tunable filters run."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import signal

from blocks import FIR, SOS, Block, Decimator, Gain, Interpolator, Mixer, Resonator
from flow import Graph

from .timing import Contender, heading, noise, ours, race, row, seconds

_CHANGES: dict[str, tuple[Block, str, Any]] = {
    "`Gain`": (Gain(1), "gain", 0.5),
    "`FIR`, 64 taps": (FIR(np.ones(64)), "taps", np.hanning(66)[1:-1]),
    "`SOS`, 2 sections": (
        SOS(signal.butter(4, 0.1, output="sos")),
        "sos",
        signal.butter(4, 0.2, output="sos"),
    ),
    "`Mixer`": (Mixer(0.1234), "frequency", 0.2345),
    "`Resonator`": (Resonator(0.1, 0.01), "frequency", 0.2),
}

_SAMPLES = 1 << 17
_ENDLESS = 1 << 40  # samples of a ramp that outlasts the race


def report() -> Iterator[str]:
    yield from _retunes()
    yield ""
    yield from _speeds()


def _speeds() -> Iterator[str]:
    yield heading("Tunable block in a chain", "At rest", "In a ramp", "First 128 samples after a retune, µs")
    x = noise(_SAMPLES, np.float32)

    def knob(taps: int) -> Block:
        return FIR(noise(taps, float), name="knob")

    fixed, gain, mixer = FIR(noise(128, float)), Gain(0.5, name="knob"), Mixer(0.1234, name="knob")
    chains: dict[str, tuple[Block, Block]] = {
        "513 taps, then ↓32": (knob(513), knob(513) >> Decimator(32)),
        "3,201 taps, between ↑160 and ↓147": (knob(3201), Interpolator(160) >> knob(3201) >> Decimator(147)),
        "20,000 taps": (knob(20_000), knob(20_000)),
        "96,000 taps": (knob(96_000), knob(96_000)),
        "`Gain`, between 128 taps and ↓8": (gain, fixed >> gain >> Decimator(8)),
        "`Mixer`, then 128 taps and ↓8": (mixer, mixer >> fixed >> Decimator(8)),
    }
    for title, (block, chain) in chains.items():
        stream, same = Graph.of(chain).compile(np.float32, tunable=["knob"]), block.coefficients()
        times = []
        for _ in range(25):
            stream.retune("knob", ramp=None, **same)
            times.append(seconds(functools.partial(stream.process, x[:128])))
        stream.reset()
        stream.retune("knob", ramp=_ENDLESS, **same)  # it stays where it is, so its samples can be checked
        ramping = Contender("ramp", functools.partial(stream.process, x), len(x))
        rates = race([ours(chain, x, "fixed"), ours(chain, x, "rest", tunable=["knob"]), ramping], rounds=10)
        shares = [rates[name] / rates["fixed"] for name in ("rest", "ramp")]
        yield row(title, *shares, 1e6 * float(np.median(times)))


def _retunes() -> Iterator[str]:
    yield heading("Block after a 96,000-tap filter", "Tunable, µs", "With a ramp, µs", "Not tunable, µs")
    room = FIR(noise(96_000, float))
    for title, (block, key, new) in _CHANGES.items():
        graph, medians = Graph.of(room >> block.replace(name="knob")), []
        for tunable, ramp in (["knob"], None), (["knob"], 480), ([], None):
            stream, times = graph.compile(np.float32, tunable=tunable), []
            for value in [new, block.coefficients()[key]] * 25:
                stream.process(np.zeros(128, np.float32))
                times.append(seconds(functools.partial(stream.retune, "knob", ramp=ramp, **{key: value})))
            medians.append(1e6 * float(np.median(times)))
        yield row(title, *medians)
