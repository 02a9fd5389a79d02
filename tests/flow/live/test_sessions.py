"""Sessions on a stand-in for sounddevice, whose callbacks the tests drive."""

import gc
import sys
import threading
import time
import types

import numpy as np
import pytest
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph, live
from flow.live import _connection, _playback


class Stream:
    """One of the card's streams."""

    def __init__(self, card, samplerate, blocksize, device, channels, *_, callback, finished_callback):
        self.card, self.fs, self.shape, self.latency = card, samplerate, (blocksize, channels), card.latency
        self.callback, self.finished = callback, finished_callback
        self.active = self.closed = False
        card.streams.append(self)

    def start(self):
        self.active = True

    def close(self):
        self.active, self.closed = False, True

    def end(self):
        self.active = False
        self.finished()

    def call(self, block):
        try:
            self.callback(block, len(block), None, 0)
        except (self.card.CallbackStop, self.card.CallbackAbort):
            self.end()
        return block


@pytest.fixture
def card(monkeypatch):
    """A microphone and two speakers at 48 kHz, on different systems."""
    card = types.ModuleType("sounddevice")
    for name in "PortAudioError", "CallbackStop", "CallbackAbort":
        setattr(card, name, type(name, (Exception,), {}))

    def check(*_, samplerate):
        if samplerate != 48000:
            raise card.PortAudioError

    def described(name, system, inputs, outputs):
        channels = {"max_input_channels": inputs, "max_output_channels": outputs}
        return {"name": name, "hostapi": system, "default_samplerate": 48000.0} | channels

    card.streams, card.latency = [], 0.1
    card.query_hostapis = lambda: [{"name": "ASIO"}, {"name": "MME"}]
    card.query_devices = lambda: [described("speakers", 0, 0, 2), described("microphone", 1, 1, 0)]
    card.default = types.SimpleNamespace(device={"input": 1, "output": 0})
    card.check_input_settings = card.check_output_settings = check
    card.InputStream = card.OutputStream = lambda *settings, **callbacks: Stream(card, *settings, **callbacks)
    monkeypatch.setitem(sys.modules, "sounddevice", card)
    return card


def soon(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)
    return condition()


def heard(card, session):
    """All that leaves the speakers. Like ALSA, the card drops what it holds when it stops."""
    stream, adapter, blocks = card.streams[-1], session._player.playback.adapter, []
    while stream.active:
        assert soon(lambda: adapter.queued >= adapter.cushion)
        blocks.append(stream.call(np.full(stream.shape, np.nan, np.float32)))
    assert not session.wait(0) and stream.closed and session.dropouts == 0
    return np.concatenate(blocks)[: -round(card.latency * stream.fs)]


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("dtype", "words"),
    [("i1", [-128, 0, 32]), ("u1", [0, 128, 160]), (">i2", [-32768, 0, 8192]), ("i4", [-(2**31), 0, 2**29])],
)
def test_the_range_of_an_integer_type_is_full_scale(card, dtype, words, saved, tmp_path):
    np.save(tmp_path / "x.npy", samples := np.array(words, dtype))
    session = live.Session(b.Gain(1), tmp_path / "x.npy" if saved else samples)
    assert heard(card, session)[:4, 0].tolist() == [-1, 0, 0.25, 0]


def test_a_list_of_whole_numbers_is_played_as_the_shortest_word_that_holds_it(card):
    with pytest.warns(UserWarning, match="played as 16-bit"):
        session = live.Session(b.Gain(1), [8192, -4096])
    assert heard(card, session)[:2, 0].tolist() == [0.25, -0.125]


@pytest.mark.parametrize("fs", [48000, 32000])
def test_an_unstable_graph_is_clipped_and_reported(card, fs):
    session = live.Session(b.IIR([1], [1, -1.05]), np.full(9600, 0.01), fs=fs)
    with pytest.warns(UserWarning, match="were clipped"), pytest.warns(UserWarning, match="NaN or infinite"):
        sound = heard(card, session)
    assert np.abs(sound).max() == 1 and session.clipped > 1000 and session.not_finite > 1000


@pytest.mark.parametrize(
    ("graph", "fs"),
    [
        (b.Delay(9000), 48000),
        (b.Delay(9000) >> b.IIR([0.5], [1, -0.5]), 48000),
        (b.IIR([0.5], [1, -0.5]) >> b.Magnitude() >> b.Delay(9000), 48000),
        (graphs.resampler(np.hanning(300), up=96), 500),
    ],
)
def test_a_recording_reaches_both_speakers_to_its_last_sample(card, graph, fs):
    x = np.random.default_rng(0).uniform(-0.3, 0.3, 700)
    sound = heard(card, live.Session(graph, x, fs=fs))
    wanted = Graph.of(graph).run(np.pad(x, (0, 30_000)))
    np.testing.assert_allclose(sound, np.column_stack([wanted[: len(sound)]] * 2), atol=1e-6)
    assert np.abs(wanted[len(sound) :]).max() < 1e-6


@pytest.mark.parametrize("fs", [500, 44100, 192_000])
def test_a_rate_that_the_device_lacks_is_converted(card, fs):
    def burst(seconds):
        envelope = 0.5 * np.exp(-(((seconds - 0.1) / 0.02) ** 2))
        return envelope * np.cos(2 * np.pi * min(fs, 48000) / 4 * seconds)

    session = live.Session(b.Gain(1), burst(np.arange(fs // 5) / fs), fs=fs, block=100)
    sound = heard(card, session)[:, 0].astype(float)
    times = np.arange(len(sound)) / 48000
    delay = np.average(times, weights=np.abs(signal.hilbert(sound)) ** 2) - 0.1
    np.testing.assert_allclose(sound, burst(times - delay), atol=1e-4)
    assert session.resampled == 48000 and session.latency == pytest.approx(0.1 + delay, abs=1e-3)


def test_a_very_slow_recording_is_converted_in_two_stages():
    x = np.cos(2 * np.pi * 0.2 * np.arange(400))
    converter = _playback._resampler(800)
    times = np.arange(200 * 800, 400 * 800)
    delay = flow.latency(converter)
    np.testing.assert_allclose(
        converter.run(x)[times], np.cos(0.4 * np.pi * (times / 800 - float(delay))), atol=1e-4
    )


@pytest.mark.parametrize(("period", "reported"), [(64, 64), (1024, 1024), (4096, 4096), (2048, 64)])
def test_the_cushion_between_two_devices_follows_the_hosts_period(card, period, reported):
    card.latency = reported / 48000
    with live.Session(b.Gain(1), block=64) as session:
        speakers, microphone = card.streams

        def run(periods):
            for k in range(periods):  # the two devices come first by turns
                for stream in (speakers, microphone) if k % 2 else (microphone, speakers):
                    for _ in range(period // 64):
                        stream.call(np.zeros(stream.shape, np.float32))
            return session.dropouts

        at_first = run(20)
        assert run(20) == at_first and (at_first == 0 or reported < period)
        assert session.latency < 5 * period / 48000 + 0.002


@pytest.mark.parametrize("how", ["finishes", "falls inactive", "falls silent", "hangs"])
@pytest.mark.parametrize("source", [None, np.zeros(480_000)])
def test_a_device_that_goes_is_an_error(card, how, source, monkeypatch):
    monkeypatch.setattr(_connection, "_PATIENCE", 0.2)
    monkeypatch.setattr(_connection, "_GRACE", 0.2)
    card.latency, free = 0, threading.Event()
    with pytest.raises(OSError, match=r"sound device '\w+'"), live.Session(b.Gain(1), source) as session:
        stream = card.streams[-1]
        if how == "finishes":
            stream.end()
        stream.active = how in ("falls silent", "hangs")
        if how == "hangs":
            stream.close = free.wait
        session.wait(20)
    free.set()
    assert soon(lambda: session._connection._closed)
    session.stop()


def test_a_slow_callback_is_not_taken_for_a_lost_device(card, monkeypatch):
    monkeypatch.setattr(_connection, "_PATIENCE", 0.2)
    card.latency = 0
    with live.Session(b.Gain(1), np.zeros(480_000)) as session:
        session._player.playback.fill = lambda out: time.sleep(0.5)
        card.streams[0].call(np.zeros((256, 2)))
        assert session.wait(0)


def test_a_session_that_nobody_holds_plays_until_another_starts(card):
    live.Session(b.Gain(1))
    gc.collect()
    time.sleep(0.1)
    assert all(stream.active for stream in card.streams)
    with live.Session(b.Gain(1)) as second:
        assert soon(lambda: card.streams[0].closed and card.streams[1].closed) and second.wait(0)


def test_a_microphones_rate_is_not_converted(card):
    with pytest.raises(ValueError, match="'microphone' takes 48000 Hz"):
        live.Session(b.Gain(1), fs=44100)


def test_portaudio_failing_to_start_is_a_plain_error(tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise type('PortAudioError', (Exception,), {})('no host')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    with pytest.raises(RuntimeError, match=r"PortAudio would not start \(no host"):
        live.devices()


@pytest.mark.parametrize(
    ("failure", "advice"), [("ImportError", "extra 'live'"), ("OSError", "libportaudio2")]
)
def test_a_missing_library_says_what_to_install(failure, advice, tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    with pytest.raises(ImportError, match=advice):
        live.devices()


def test_no_device_says_what_to_do(monkeypatch):
    monkeypatch.setattr("flow.live._devices.devices", list)
    with pytest.raises(RuntimeError, match="no sound output device; plug one in"):
        live.device(side="output")
