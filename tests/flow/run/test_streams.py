"""What a stream promises: counts, flush, channels, types, refusals, retuning and checkpoints."""

import _thread
import json
import math
import signal as signals
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph, GraphError, Stream
from flow._backend.native.runtime import jit
from support.random_wiring import in_chunks

NOISE = np.random.default_rng(0).standard_normal(5000)
DATA = Path(__file__).parent / "data"


def test_decimation_keeps_its_phase_across_chunks():
    (y,) = in_chunks(Graph.of(b.Decimator(3)).compile(), [np.arange(20)], [4, 5, 12])
    assert y.tolist() == [0, 3, 6, 9, 12, 15, 18]


def test_resampler_streams_and_flushes():
    stream = Graph.of(b.Interpolator(3) >> b.FIR([1, 2, 3, 2, 1]) >> b.Decimator(2)).compile()
    y = [*in_chunks(stream, [np.arange(1, 7)], [1, 3])[0], *stream.flush()]
    assert y[:10] == [1, 3, 5, 7, 9, 11, 13, 15, 17, 12] and not any(y[10:])


@pytest.mark.parametrize(("down", "up"), [(3, 2), (2, 3), (7, 7)])
def test_count_is_the_ceiling_after_every_sample(down, up):
    stream, total = Graph.of(b.Decimator(down) >> b.Interpolator(up)).compile(), 0
    for n in range(1, 30):
        total += len(stream.process([1.0])) + len(stream.process([]))
        assert total == math.ceil(n * Fraction(up, down))


def test_the_least_advanced_input_sets_the_time():
    graph = Graph()
    fast, slow = graph.input("fast"), graph.input("slow")
    graph.output("y", fast + (slow >> b.Interpolator(2)))
    stream = graph.compile()
    assert [port.rate for port in stream.inputs] == [1, Fraction(1, 2)]
    assert stream.process([1, 2, 3, 4, 5], [10]).tolist() == [11, 2]
    assert stream.process([], [20, 30, 40]).tolist() == [23, 4, 35]
    assert stream.copy().flush().tolist() == stream.flush().tolist() == [0, 40, 0]


def test_a_recursive_graph_flushes_only_when_told_how_far():
    stream = Graph.of(b.IIR([1], [1, -0.5])).compile()
    stream.process([1])
    with pytest.raises(GraphError, match="samples"):
        stream.flush()
    assert stream.flush(2).tolist() == [0.5, 0.25]


def test_stereo_sections_in_uneven_chunks():
    sos, x = signal.butter(4, 0.2, output="sos"), NOISE.reshape(-1, 2)
    (y,) = in_chunks(Graph.of(b.SOS(sos)).compile(channels=2), [x], [1, 100, 777])
    np.testing.assert_allclose(y, signal.sosfilt(sos, x, axis=0), atol=1e-13)
    with pytest.raises(ValueError, match="transpose"):
        Graph.of(b.SOS(sos)).run(x.T)


@pytest.mark.parametrize(
    ("given", "gain", "result"),
    [
        (np.int16, 2, np.float64),
        (np.float32, 2, np.float32),
        (np.float32, 1j, np.complex64),
        (np.complex64, 2, np.complex64),
    ],
)
def test_the_input_sets_the_precision(given, gain, result):
    assert Graph.of(b.Gain(gain)).run(np.ones(3, given)).dtype == result


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (np.ones((4, 2)), "channels=2"),
        ([1j], "complex"),
        (1.0, "in a list"),
        (["a"], "numbers"),
        ([[1], [1, 2]], "lengths"),
    ],
)
def test_a_refused_chunk_changes_nothing(chunk, message):
    stream = Graph.of(b.Delay()).compile()
    stream.process([5])
    with pytest.raises((ValueError, TypeError), match=message):
        stream.process(chunk)
    assert stream.process([0]).tolist() == [5]


def test_any_memory_layout_gives_the_same_result(tmp_path):
    graph = Graph.of(b.FIR([1, 2, 3]) >> b.Decimator(2))
    x = np.tile(NOISE, 300)  # long enough to be converted in pieces
    np.save(tmp_path / "x.npy", x)
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1)
    for variant in (
        np.repeat(x, 2)[::2],
        x[::-1].copy()[::-1],
        x.astype(">f8"),
        unaligned,
        np.load(tmp_path / "x.npy", mmap_mode="r"),
    ):
        np.testing.assert_array_equal(graph.run(variant), graph.run(x))


def test_outputs_are_the_callers_own():
    graph = Graph()
    x = graph.input("x")
    graph.output("a", x), graph.output("b", x)
    given = np.ones(4)
    first, second = graph.run(given)
    assert first.tolist() == second.tolist() == [1] * 4
    assert not np.shares_memory(first, second) and not np.shares_memory(first, given)


def test_out_is_filled_or_refused():
    stream, x, room = Graph.of(b.Gain(2)).compile(), np.ones(4), np.zeros(6)
    assert np.shares_memory(stream.process(x, out=room), room) and room.tolist() == [2, 2, 2, 2, 0, 0]
    for bad in np.zeros(3), np.zeros(4, np.float32), np.zeros(8)[::2], x, [0.0] * 4:
        with pytest.raises(ValueError, match="out="):
            stream.process(x, out=bad)


@pytest.mark.parametrize("container", [tuple, list])
def test_out_takes_an_array_for_each_output(container):
    graph = Graph()
    x = graph.input("x")
    graph.output("all", x >> b.Gain(2))
    graph.output("half", x >> b.Decimator(2))
    stream, given, rooms = graph.compile(), np.arange(4.0), [np.zeros(4), np.zeros(5)]
    held = [sys.getrefcount(room) for room in rooms]
    results = stream.process(given, out=container(rooms))
    assert [y.tolist() for y in results] == [[0, 2, 4, 6], [0, 2]]
    assert rooms[1].tolist() == [0, 2, 0, 0, 0] and all(map(np.shares_memory, results, rooms))
    del results
    assert [sys.getrefcount(room) for room in rooms] == held
    for bad in rooms[:1], [rooms[1], rooms[1][3:]], [rooms[0], given], [rooms[0], np.zeros(1)], [rooms[0], 0]:
        with pytest.raises(ValueError, match="out="):
            stream.process(given, out=container(bad))


def test_a_side_stream_is_screened_however_often_its_values_have_passed():
    stream = Graph.of(b.Lookup([5, 6, 7], follows=[[1, 1, 0], [0, 0, 1], [1, 0, 0]])).compile()
    for chunk in np.array, list:
        for index in [0.0, 1.0, 2.0] * 3:
            assert stream.process(chunk([index])).tolist() == [5 + index]
        with pytest.raises(ValueError, match="1 may not follow 2"):
            stream.process(chunk([1.0]))


def test_two_threads_on_one_stream_take_turns():
    stream = Graph.of(b.IIR([1], [1, -1])).compile()
    with ThreadPoolExecutor(2) as pool:
        pieces = list(pool.map(stream.process, [np.ones(20_000)] * 100))
    np.testing.assert_array_equal(np.sort(np.concatenate(pieces)), np.arange(1, 2_000_001))


@pytest.mark.parametrize("channels", [None, 5, 100])
@pytest.mark.parametrize("last", [b.Mixer(0.123), b.IIR([1], [1, -0.9])], ids=["finite", "recursive"])
def test_workers_give_the_same_bits(last, channels):
    graph = Graph.of(b.Interpolator(2) >> b.FIR(np.arange(40)) >> b.Decimator(3) >> last)
    x = np.random.default_rng(0).normal(size=(1_200_000 // channels, channels) if channels else 1_200_000)
    stream = graph.compile(channels=channels, workers=3)
    pieces = [stream.process(chunk) for chunk in np.split(x, [7, len(x) // 2, len(x) - 50])]
    np.testing.assert_array_equal(np.concatenate(pieces), graph.run(x))


def test_short_calls_take_turns_with_retuning():
    stream = Graph.of(b.IIR([1], [1, -1]) >> b.Gain(1, name="level")).compile()

    def turn(k):
        return stream.process(np.ones(50)) if k % 40 else stream.retune("level", gain=1)

    with ThreadPoolExecutor(3) as pool:
        pieces = [piece for piece in pool.map(turn, range(4000)) if piece is not None]
    np.testing.assert_array_equal(np.sort(np.concatenate(pieces)), np.arange(1, 195_001))


def test_ctrl_c_stops_a_run_that_would_take_hours(request):
    before = signals.signal(signals.SIGINT, signals.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signals.signal(signals.SIGINT, before))
    stream = Graph.of(b.Interpolator(10**6) >> b.Magnitude() >> b.Decimator(10**6)).compile()

    def interrupt_once_running():
        while not stream._ticks:
            time.sleep(0.01)
        _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt):
        threading.Thread(target=interrupt_once_running, daemon=True).start()
        stream.process(np.ones(10**7))
    with pytest.raises(RuntimeError, match="reset"):
        stream.process([1])
    stream.reset()
    assert stream.process([-2]).tolist() == [2]


def test_denormals_are_flushed_only_inside_the_stream():
    y = Graph.of(b.IIR([1], [1, -0.5])).run(np.eye(1, 1100)[0])
    assert y[1022] == 2.0**-1022 and y[1023] == 0
    assert y[1022] / 2 > 0


@pytest.mark.parametrize("optimize", [False, True])
def test_retuning_keeps_state_and_compiles_nothing(optimize):
    old, new = NOISE[:20], NOISE[20:40]
    chain = (
        b.Gain(2, name="volume")
        >> b.FIR(old, name="h")
        >> b.Decimator(3)
        >> b.IIR([1], [1, -0.5], name="pole")
    )
    stream = Graph.of(chain).compile(optimize=optimize)
    x, before = NOISE[:300], len(jit.compiled)
    head = stream.process(x[:100])
    stream.retune("volume", gain=3)
    stream.retune("h", taps=new)
    stream.retune("pole", b=[1.0])
    scaled = x * np.where(np.arange(300) < 100, 2, 3)
    filtered = np.where(np.arange(300) < 100, *(signal.lfilter(h, 1, scaled) for h in (old, new)))
    np.testing.assert_allclose(
        [*head, *stream.process(x[100:])], signal.lfilter([1], [1, -0.5], filtered[::3]), atol=1e-12
    )
    assert len(jit.compiled) == before


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("volme", {"gain": 1}, "it has volume"),
        ("volume", {"taps": [1]}, "are: gain"),
        ("volume", {"gain": 1j}, "type"),
        ("volume", {"gain": np.nan}, "finite"),
    ],
)
def test_a_refused_retune_changes_nothing(name, change, message):
    stream = Graph.of(b.Delay() >> b.Gain(2, name="volume")).compile()
    stream.process([1])
    with pytest.raises(ValueError, match=message):
        stream.retune(name, **change)
    assert stream.process([0]).tolist() == [2]


SECTIONS = [[0.5, 0.25, 0.125, 1, -0.5, 0.25], [1, -1, 0.5, 1, 0.25, 0.125]]
RAMP = np.arange(40.0) % 7


def test_version_1_checkpoint_continues():
    """The file was written after 17 samples of RAMP, through ↑2, FIR 1..5, ↓3 and SECTIONS."""
    expected = signal.sosfilt(SECTIONS, signal.upfirdn([1, 2, 3, 4, 5], RAMP, 2, 3))
    np.testing.assert_allclose(
        Stream.restore(DATA / "checkpoint_v1.json").process(RAMP[17:]), expected[12:27], atol=1e-12
    )


@pytest.mark.parametrize("version", [1, 2])
def test_stored_checkpoints_of_sections_without_feedback_continue(version):
    """The files were written after 1, 2, 3, through 1 + z⁻¹, a delay and a gain of 2, each filter an IIR."""
    stream = Stream.restore(DATA / f"checkpoint_v{version}_flat.json")
    assert stream.copy().process([4, 0, 0]).tolist() == [10, 14, 8]
    # Only version 2 holds the past outputs that feedback would read: 3 and 5 of one, and 6 of the other.
    stream.retune("first", a=[1, 0, 1])
    stream.retune("last", a=[1, 0.5])
    assert stream.process([4, 0]).tolist() == {1: [10, 9], 2: [7, 4.5]}[version]


def test_a_version_2_checkpoint_must_hold_every_past(tmp_path):
    document = json.loads((DATA / "checkpoint_v1_flat.json").read_text()) | {"version": 2}
    (tmp_path / "short.json").write_text(json.dumps(document))
    with pytest.raises(GraphError, match="lacks the past"):
        Stream.restore(tmp_path / "short.json")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("version", 99, "upgrade"),
        ("state", [], "lacks the past"),
        ("time", [1, 7], "time"),
        ("channels", 2, "lacks"),
        ("dtypes", ["O"], "dtypes"),
        ("waiting", [], "per input"),
    ],
)
def test_a_damaged_checkpoint_is_refused(key, value, message, tmp_path):
    path = tmp_path / "damaged.json"
    path.write_text(json.dumps(json.loads((DATA / "checkpoint_v1.json").read_text()) | {key: value}))
    with pytest.raises(GraphError, match=f"damaged.json.*{message}"):
        Stream.restore(path)


def test_retuning_a_window_to_ones_keeps_the_frames_in_flight():
    results = []
    for optimize in False, True:
        stream = Graph.of(b.Framer(4, 2) >> b.Gain(0.5, name="w") >> b.OverlapAdd(4, 2)).compile(
            optimize=optimize
        )
        stream.process(np.arange(1.0, 9))
        stream.retune("w", gain=1)
        results.append(stream.process(np.zeros(4)).tolist())
    assert results == [[9, 10.5, 16, 0]] * 2


def test_retuning_may_not_change_structure():
    chain = b.Gain(1, name="g") >> b.Delay(3, name="d") >> b.SOS(SECTIONS, name="s") >> b.Real()
    stream = Graph.of(chain).compile()
    for name, change in ("g", {"gain": 1j}), ("d", {"samples": 2}), ("s", {"sos": SECTIONS[:1]}):
        with pytest.raises(GraphError, match=f"'{name}'"):
            stream.retune(name, **change)


def test_a_name_stands_for_all_its_uses():
    volume = b.Gain(2j, name="x")
    stream = Graph.of(volume >> volume).compile()
    stream.retune("x", gain=3)
    assert stream.process([1]).tolist() == [9]
    stream.retune("x#3", gain=5)
    assert stream.process([1]).tolist() == [15]


@pytest.mark.parametrize(
    ("block", "first"),
    [
        (b.SOS([[0, 1, 0, 1, -0.5, 0], [1, 0, 0, 1, -0.5, 0]]), [21]),
        (b.IIR([0, 0, 1], [1, 0.5]), [22]),
        (b.IIR([[0, 0, 1], [1, 0, 0]], [1, 0.5]), [22, 20]),
    ],
)
def test_a_nan_does_not_come_early_through_a_recursive_filter(block, first):
    y = Graph.of(block).run(np.where(np.arange(60) == 20, np.nan, 1))
    assert np.ravel(np.isnan(y).argmax(axis=0)).tolist() == first


def test_a_huge_sample_does_not_overflow_a_long_filter():
    x = np.where(np.arange(100_000) == 50_000, 3e38, 1).astype(np.float32)
    y = Graph.of(b.FIR(np.ones(3000) / 3000)).run(x)
    assert np.isfinite(y).all() and np.allclose(y[3000:50_000], 1, atol=1e-3)


@pytest.mark.parametrize(
    "chain",
    [
        b.Decimator(1000) >> b.Delay(10**5),
        b.Decimator(48_000) >> b.FIR(np.ones(3600)),
        b.Decimator(2**14) >> b.Decimator(2**14) >> b.Delay(),
    ],
    ids=repr,
)
def test_a_slow_wire_keeps_its_past_at_its_own_rate(chain):
    assert Graph.of(chain).compile()._engine.machines[0].arena.nbytes < 32 << 20


def test_a_mask_that_hides_samples_is_not_ignored_in_silence():
    stream, x = Graph.of(b.FIR([1, 1])).compile(), np.ma.masked_equal([1.0, -9999, 1], -9999)
    with pytest.warns(UserWarning, match="mask on input 'x'") as caught:
        stream.process(x)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error::UserWarning")
def test_stereo_into_two_filters_warns_until_channels_settles_it():
    taps, x = np.array([[0.5, 0.5], [0.5, -0.5]]), np.random.default_rng(0).normal(size=(8, 2))
    split = Graph.of(b.FIR(taps) >> b.Decimator(2))
    with pytest.warns(UserWarning, match="channels=2"):
        lanes = split.run(x)
    assert np.array_equal(split.run(x, channels=1), lanes)
    both = split.run(x, channels=2)
    assert np.allclose(both[:, 1, 0], np.convolve(x[:, 0], taps[1])[:8:2])
    assert np.allclose(both[:, 1, 1], lanes[:, 1])
    assert Graph.of(b.Gain([1, 2])).run(x).shape == (8, 2)
    assert Graph.of(b.Interpolator(2) >> b.FIR(taps) >> b.LaneSum()).run(x).shape == (16,)
    with pytest.raises(ValueError, match="channels=3"):
        Graph.of(b.FIR([1, 1])).run(x, channels=3)


def test_the_types_that_streams_and_drawings_give_can_be_imported():
    from flow import Picture, Port, Schedule

    stream = Graph.of(b.FIR([1, 2])).compile()
    assert isinstance(stream.schedule, Schedule) and isinstance(stream.inputs[0], Port)
    assert isinstance(stream.schedule.draw(), Picture)
