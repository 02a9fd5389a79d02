"""The stack that exported code needs does not grow with the graph, and is no more than its header says."""

import functools
import re

import numpy as np
import pytest
from scipy import signal

import blocks as b
import graphs
from flow import Graph
from support.exported import STRICT, Batch, call, thorough, tool
from support.random_wiring import assert_close
from support.reference import evaluate
from support.scale import SCALE

pytestmark = thorough

M4 = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
BUILDS = ["gcc -O0"] if SCALE == 1 else ["gcc -O0", "gcc -O2", "gcc -O3", f"{M4} -Os", f"{M4} -O2"]
MOST_BYTES = 1024


def taps(*shape):
    return np.random.default_rng(shape).uniform(-0.5, 0.5, shape)


def series(size):
    graph = Graph()
    y = graph.input("x")
    for k in range(size):
        y = np.tanh(y >> b.FIR([1, 0.1 + k / 1000]))
    graph.output("y", y)
    return graph


def branches(size):
    graph = Graph()
    x = graph.input("x")
    ys = [abs(x >> b.FIR(taps(2 + k % 5) + k / size)) >> b.Delay(k % 3) for k in range(size)]
    graph.output("sum", sum(gain * y for gain, y in zip(taps(size), ys, strict=True)))
    graph.output("lanes", ys >> b.Join(size))
    return graph


def ring(size, width=None, rates=False):
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x", width=width) + back
    for k in range(size):
        y = y >> b.Interpolator(2) if rates else y
        y = np.maximum(y >> b.FIR([0.8 + k / 1000, 0.1, 0.05]), -0.5 - k)
        y = y >> b.Decimator(2) if rates else y
    back.close(0.5 * (y >> b.Delay(1)))
    graph.output("y", y)
    return graph


def folded_words(size):
    return (
        b.Quantizer(16) >> b.Framer(30 * size, 7) >> b.Quantizer(15) >> b.Fold(8 * size, 1) >> b.Quantizer(16)
    )


def frames(size):
    graph = Graph()
    block = b.Custom(lambda x, y, state, params: 0, width=10 * size, state=size)
    graph.output("y", graph.input("x", width=10 * size) >> block)
    return graph


def tunable(size):
    sections = np.tile(signal.butter(2, 0.4, output="sos"), (size // 2, 1))
    return b.FIR(taps(20 * size), name="h") >> b.SOS(sections, name="s")


def shared(size):
    graph, block = Graph(), b.FIR(taps(3), name="h")
    y = graph.input("x")
    for _ in range(3 * size):
        y = abs(y >> block)
    graph.output("y", y)
    return graph


def joined(size):
    graph = Graph()
    x = graph.input("x", width=3)
    graph.output("y", [abs(x >> b.Delay(k)) for k in range(size)] >> b.Join(size))
    return graph


GROWING = {
    "series": (series, {}),
    "branches": (branches, {}),
    "a long loop": (ring, {}),
    "a loop at two rates": (lambda size: ring(size // 2, rates=True), {}),
    "a wide loop": (lambda size: ring(2, width=2 * size), {}),
    "sums of words": (folded_words, {"dtype": np.int32}),
    "a resampler": (lambda size: graphs.resampler(up=1, down=size / 8 + 0.00017), {}),
    "a function of frames": (frames, {}),
    "setters": (tunable, {"tunable": ["h", "s"]}),
    "the setter of a block in many places": (shared, {"tunable": ["h"]}),
    "many vectors joined": (lambda size: joined(min(5 * size, 300)), {}),
}


def deepest_call(build, source):
    """The most stack on any path through gcc's call graph."""
    compiler, *flags = build.split()
    call(tool(compiler), "-std=c99", *STRICT, *flags, "-fcallgraph-info=su", "-S", source, cwd=source.parent)
    graph = source.with_suffix(".ci").read_text()
    frames = {
        name: int(size) for name, size in re.findall(r'title: "(.*?)" label: "[^"]*?(\d+) bytes', graph)
    }
    calls = re.findall(r'sourcename: "(.*?)" targetname: "(.*?)"', graph)

    @functools.cache
    def depth(name):
        return frames.get(name, 0) + max(
            (depth(callee) for caller, callee in calls if caller == name), default=0
        )

    return max(map(depth, frames))


@pytest.mark.parametrize("name", GROWING)
def test_a_large_graph_needs_little_stack_and_no_more_than_its_header_says(name, tmp_path):
    make, options = GROWING[name]
    source, header = Graph.of(make(40 * SCALE)).export_c(tmp_path / "g.c", **options)
    stated = int(re.search(r"#define G_STACK (\d+)", header.read_text())[1])
    assert f"at most {stated:,} bytes of stack" in header.read_text()
    for build in BUILDS:
        assert deepest_call(build, source) <= min(stated, MOST_BYTES), build


@pytest.mark.parametrize(
    "graph",
    [b.Gain(2), b.SOS(signal.butter(40, 0.4, output="sos")), graphs.stft("hann", 100, 1110).round_trip],
)
def test_the_header_allows_for_local_arrays_and_for_calls(graph, tmp_path):
    source, header = Graph.of(graph).export_c(tmp_path / "g.c")
    stated = int(re.search(r"#define G_STACK (\d+)", header.read_text())[1])
    assert all(deepest_call(build, source) <= stated for build in BUILDS)


def test_a_setter_reaches_every_place_of_its_block(tmp_path):
    """`reset` gives a tunable block its weights through the setter."""
    source, _, test = shared(1).export_c(tmp_path / "g.c", tunable=["h"], self_test=True)
    call(tool("gcc"), "-std=c99", *STRICT, source, test, "-lm", "-o", tmp_path / "test")
    assert "passed" in call(tmp_path / "test")


def test_code_that_is_cut_into_parts_gives_the_samples_of_the_stream(tmp_path):
    cases = [branches(20), ring(34), ring(18, rates=True), joined(20), ring(2, width=20)]
    batch, wanted = Batch(tmp_path), []
    for graph in cases:
        x = {cases[-1]: taps(60, 20), cases[-2]: taps(60, 3)}.get(graph, taps(60))
        batch.add(graph, [x])
        outputs = evaluate(graph, [x])
        wanted.append([y.ravel() for y in outputs])
    for found, expected in zip(batch.run("-O0"), wanted, strict=True):
        assert_close(found, expected, np.float64)
    assert all("OWN_FRAME" in (tmp_path / name).read_text() for name in batch.sources[:-1])
    batch.check_syntax("g++", "-x", "c++")
