"""Large requests work in memory in proportion to the job, or are refused and lose nothing."""

import json
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import blocks as b
from flow import Graph, GraphError, Stream
from flow._run import checkpoint, state

DATA = Path(__file__).parent / "data"
LONG = 70_000


def restored(stream, folder):
    stream.checkpoint(folder / "state.json")
    return Stream.restore(folder / "state.json")


def rebuilt(stream, folder):
    stream.retune("g", gain=2, ramp=5)
    return stream


@pytest.mark.filterwarnings("ignore:.*bits")
@pytest.mark.parametrize("fed", [0, 10, LONG + 10])
@pytest.mark.parametrize(
    "twin", [restored, rebuilt, lambda s, _: s.copy(), lambda s, _: pickle.loads(pickle.dumps(s))]
)
@pytest.mark.parametrize(("word", "channels"), [(b.Gain(1), 3), (b.Quantizer(16), 1)])
def test_a_long_delay_continues_however_full_it_is(word, channels, twin, fed, tmp_path, monkeypatch):
    monkeypatch.setattr(state, "_AT_ONCE", 9973)
    x = np.random.default_rng(0).integers(-999, 999, (fed + LONG + 5, channels)) / 1024
    stream = Graph.of(word >> b.Delay(LONG) >> b.Gain(2, name="g")).compile(channels=channels)
    stream.process(x[:fed])
    expected = 2 * np.pad(x, [(LONG, 0), (0, 0)])[fed : len(x)]
    np.testing.assert_array_equal(twin(stream, tmp_path).process(x[fed:]), expected)


def test_only_a_checkpoint_that_leaves_zeros_out_is_of_version_3(tmp_path):
    for samples, version in (100, 2), (LONG, 3):
        Graph.of(b.Delay(samples)).compile().checkpoint(tmp_path / "state.json")
        text = (tmp_path / "state.json").read_text()
        assert json.loads(text)["version"] == version and len(text) < 3000


def test_version_3_checkpoint_continues():
    y = Stream.restore(DATA / "checkpoint_v3.json").flush()
    assert len(y) == LONG and y[-3:].tolist() == [1, 2, 3] and not y[:-3].any()


@pytest.mark.parametrize("zeros", [-1, 0, LONG - 4, LONG - 2, 10**30, "many"])
def test_a_wrong_count_of_zeros_is_refused(zeros, tmp_path):
    document = json.loads((DATA / "checkpoint_v3.json").read_text())
    document["state"][0]["zeros_before"] = zeros
    (tmp_path / "state.json").write_text(json.dumps(document))
    with pytest.raises(GraphError, match=r"zeros_before|lacks the past"):
        Stream.restore(tmp_path / "state.json")


def test_a_state_too_large_for_a_checkpoint_is_refused_before_it_is_encoded(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_MOST_BYTES", 1000)
    monkeypatch.setattr(checkpoint, "encode_array", None)
    with pytest.raises(GraphError, match="above the limit"):
        Graph.of(b.Delay(100)).compile().checkpoint(tmp_path / "state.json")
    assert not list(tmp_path.iterdir())


def test_reading_a_long_past_takes_little_more_than_the_past():
    stream = Graph.of(b.Delay(1 << 22)).compile()
    tracemalloc.start()
    try:
        pickle.dumps(stream)
        assert tracemalloc.get_traced_memory()[1] < 2.5 * (8 << 22)
    finally:
        tracemalloc.stop()


def test_an_output_that_cannot_fit_is_refused_and_nothing_is_lost():
    stream = Graph.of(b.IIR([1], [1, -0.5])).compile()
    stream.process([8])
    with pytest.raises(ValueError, match=r"1,099,511,627,776 samples \(8,192.0 GiB\) that output 'y'"):
        stream.flush(2**40)
    assert stream.flush(2).tolist() == [4, 2]


UNDER_A_CAP = """
import pickle, resource
import numpy as np
from blocks import *
from flow import Graph

stream = Graph.of(Delay(2**24) >> Gain(1, name="g")).compile()
stream.process([7])
matrix = Matrix(np.ones((2048, 2048)), name="big")
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + (80 << 20),) * 2)
for request in (
    stream.copy,
    stream.flush,
    lambda: pickle.dumps(stream),
    lambda: stream.settle(1),
    lambda: stream.retune("g", gain=2, ramp=9),
    Graph.of(Delay(2**27)).compile,
    Graph.of(matrix).compile,
):
    try:
        request()
    except ValueError as error:
        print(error)
for _ in range(16):
    y = stream.process(np.zeros(2**20))
print(y[-1])
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs /proc and resource limits")
def test_requests_that_memory_cannot_hold_are_refused_and_nothing_is_lost():
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    *refusals, last = done.stdout.splitlines() or [""]
    assert last == "7.0", done.stderr
    assert len(refusals) == 7 and all("memory" in line for line in refusals)
    assert "'big'" in refusals[-1]


def test_a_large_output_is_an_ordinary_array_that_no_later_call_touches():
    stream, x = Graph.of(b.Gain(np.arange(4096.0))).compile(), np.arange(1030.0)
    first, second, third = stream.process(x), stream.process(-x), stream.process(x)
    assert first.flags.carray and first.shape == (1030, 4096)
    for y, sign in (first, 1), (second, -1), (third, 1):
        np.testing.assert_array_equal(y[::343], sign * np.outer(x[::343], np.arange(4096.0)))
