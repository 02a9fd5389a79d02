"""Very large graphs, the limits past them, and the disk cache. Each runs in a process of its own."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import blocks as b
from flow import Graph, Stream
from support.scale import slow

PRELUDE = """
import numpy as np
from blocks import *
from flow._backend.native.runtime import jit
from flow import *
"""
ONE_POLE = """
graph = Graph()
x, back = graph.input("x"), graph.feedback()
y = x + {} * (back >> Delay())
back.close(y)
graph.output("y", y)
print(graph.run([1, 0, 0]).tolist(), len(jit.compiled))
"""


def start(code, **environment):
    command = [sys.executable, "-c", PRELUDE + code]
    environment["BANDFLOW_VERIFY"] = "0"  # on graphs this large the verifier takes most of the time
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)


def output(process):
    text = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return text.strip()


@slow
def test_the_cache_is_shared_reused_and_repaired(tmp_path):
    def run(gain):
        return start(ONE_POLE.format(gain), BANDFLOW_CACHE_DIR=str(tmp_path))

    for process in [run(2), run(2)]:
        assert output(process).startswith("[1.0, 2.0, 4.0]")
    assert output(run(3)) == "[1.0, 3.0, 9.0] 0"
    smallest = min(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-9])
    assert output(run(2)) == "[1.0, 2.0, 4.0] 1"
    assert output(run(2)) == "[1.0, 2.0, 4.0] 0"


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert Graph.of(b.IIR([1], [1, *[0] * 36, -1])).run(np.ones(38))[-1] == 2


def test_an_upgrade_does_not_reuse_old_code(monkeypatch, tmp_path):
    from flow._backend.native.emit import transpose
    from flow._backend.native.runtime import jit

    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))
    for version in "old", "new":
        monkeypatch.setattr(jit, "_surroundings", lambda version=version: version)
        jit.compile_emitted.__wrapped__(transpose.emit, np.float64, True)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_checkpoint_continues_bit_for_bit_in_another_process(tmp_path):
    x = np.random.default_rng(0).standard_normal((999, 2)).astype(np.float32)
    chain = b.Mixer(0.123) >> b.FIR(x[:40, 0]) >> b.Decimator(3) >> b.SOS([[1, 2, 1, 1, -0.9, 0.3]] * 2)
    stream = Graph.of(chain).compile(np.float32, channels=2)
    stream.process(x[:500])
    stream.checkpoint(tmp_path / "stream.json")
    np.save(tmp_path / "x.npy", x[500:])
    code = "import os; os.chdir(os.environ['FOLDER']);"
    code += "np.save('y.npy', Stream.restore('stream.json').process(np.load('x.npy')))"
    output(start(code, FOLDER=str(tmp_path)))
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), stream.process(x[500:]))
    assert Stream.restore(tmp_path / "stream.json").channels == 2


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs /proc and resource limits")
def test_graphs_past_the_limits_are_refused_under_a_cap_on_memory_and_time():
    code = """
import resource
held = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (held + (1 << 30),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

def doubling(times):
    graph = Graph.of(Delay())
    for _ in range(times):
        graph = graph >> graph
    return graph

def nested(times):
    graph = Graph.of(Delay())
    for _ in range(times):
        graph = graph >> Gain(1)
    return graph

for make in (
    lambda: Delay(10**12),
    lambda: Delay(10**9),
    lambda: Framer(10**6) >> Delay(10**6),
    lambda: Framer(10**5) >> FIR(np.ones(1000) * 1j),
    lambda: Interpolator(1000003) >> Interpolator(1000037) >> Decimator(1000033) >> Interpolator(1000039),
    lambda: doubling(40),
    lambda: nested(3000),
):
    try:
        Graph.of(make()).compile()
    except ValueError as error:
        print("limit" in str(error) or error)
"""
    assert output(start(code, OPENBLAS_NUM_THREADS="1")).split() == ["True"] * 7


@slow
def test_a_hundred_thousand_blocks_in_a_chain():
    chain, flip = b.Delay(), b.Gain(-1)
    for k in range(99_999):
        chain = chain >> (b.Delay() if k % 25_000 == 0 else flip)
    assert Graph.of(chain).run(np.arange(1, 8)).tolist() == [0, 0, 0, 0, 0, -1, -2]


def test_a_thousand_levels_of_nesting():
    graph = Graph.of(b.Gain(1))
    for _ in range(1000):
        graph = graph >> b.Delay()
    assert pickle.loads(pickle.dumps(graph.compile())).process(np.ones(1001)).tolist() == [0] * 1000 + [1]


def test_sixty_four_branches_of_single_blocks():
    rng, graph = np.random.default_rng(0), Graph()
    x, filters, signal = graph.input("x"), rng.normal(size=(64, 16)), rng.normal(size=200)
    for k, taps in enumerate(filters):
        tap, total = x, taps[0] * x
        for weight in taps[1:]:
            tap = tap >> b.Delay()
            total = total + weight * tap
        graph.output(f"y{k}", total)
    np.testing.assert_allclose(
        graph.run(signal), [np.convolve(signal, taps)[:200] for taps in filters], atol=1e-13
    )
