"""The fixed-block adapter, and sessions on a JACK server with no sound card."""

import ctypes.util
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import soundfile

import blocks as b
import graphs
from flow import Graph, GraphError, live
from support import ROOT

X = np.random.default_rng(0).uniform(-0.3, 0.3, (20_000, 2)).astype(np.float32)


def mid_and_side():
    graph = Graph()
    left, right = graph.input("left"), graph.input("right")
    graph.output("mid", left + right)
    graph.output("side", (left - right) >> b.Delay([0, 5]))
    return graph


@pytest.mark.parametrize(("up", "down", "block"), [(160, 147, 128), (1, 3, 50), (7, 1, 3), (1, 1, 64)])
def test_blocks_of_any_size_give_the_offline_samples(up, down, block):
    graph = graphs.resampler(np.hanning(40), up, down)
    adapter = live.Adapter(graph.compile(np.float32, channels=2), block, cushion=30)
    out, fed = np.empty((40, block, 2), np.float32), 0
    for each in out:
        while adapter.room >= 17:
            adapter.write(X[fed : (fed := fed + 17)])
        adapter.read(each)
    np.testing.assert_array_equal(out.reshape(-1, 2), graph.run(X[:fed])[: 40 * block])
    assert adapter.dropouts == 0


def test_several_ports_are_a_devices_channels():
    adapter, out = live.Adapter(mid_and_side().compile(np.float32), 100), np.empty((100, 3), np.float32)
    adapter(X[:100], out)
    np.testing.assert_array_equal(out, np.column_stack(mid_and_side().run(*X[:100].T)))


@pytest.mark.parametrize("graph", [mid_and_side(), graphs.stft(np.hanning(257)[:256], 64).round_trip])
def test_a_callback_allocates_no_arrays(graph):
    stream = graph.compile(np.float32, channels=2 // len(graph.inputs))
    adapter = live.Adapter(stream, 2000)
    out = np.empty((2000, adapter.output_channels), np.float32)
    tracemalloc.start()
    for block in np.split(X, 10):
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        adapter(block, out)
        assert tracemalloc.get_traced_memory()[1] - before < 4000  # half of one channel's block
    tracemalloc.stop()


def test_dropouts_are_silent_counted_and_lose_no_queued_input():
    adapter, out = live.Adapter(Graph.of(b.Gain(2)).compile(), 2), np.ones((2, 1))
    adapter(np.array([[1.0]]), out)
    assert not out.any() and adapter.dropouts == 1
    adapter.write(np.ones((99, 1)))
    adapter(np.array([[2.0]]), out)
    assert out.ravel().tolist() == [2, 4] and adapter.dropouts == 2


def test_graphs_that_no_device_can_serve_are_refused():
    with pytest.raises(GraphError, match="complex"):
        live.Adapter(Graph.of(b.Mixer(0.1)).compile(), 8)
    with pytest.raises(GraphError, match="different rates"):
        live.Adapter(graphs.wavelet_tree("haar", 2).analysis.compile(), 8)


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


@pytest.fixture(scope="module")
def jack():
    """The environment for clients of a server of our own, which waits for them if they are late."""
    if not (
        shutil.which("jackd")
        and ctypes.util.find_library("portaudio")
        and importlib.util.find_spec("sounddevice")
    ):
        pytest.skip("jackd, PortAudio or sounddevice is not installed")
    name = f"bandflow-{os.getpid()}"
    env = os.environ | {
        "JACK_NO_AUDIO_RESERVATION": "1",
        "JACK_NO_START_SERVER": "1",
        "JACK_DEFAULT_SERVER": name,
    }
    command = f"jackd -r -n {name} -S -t 5000 -d dummy -r 48000 -p 128".split()
    with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            subprocess.run(
                ["jack_wait", "-w", "-t", "30", "-s", name], env=env, check=True, capture_output=True
            )
            yield env
        finally:
            server.terminate()


LOOP_BACK = """
import subprocess, sys, time
import numpy as np, sounddevice
import graphs
from blocks import FIR
from flow import live

def ports(kind):
    names = subprocess.run(["jack_lsp"], capture_output=True, text=True).stdout.split()
    return [name for name in names if name.startswith("PortAudio:" + kind)]

x, heard = np.load("x.npy"), []
bank, slow = graphs.stft(np.hanning(257)[:256], 64).round_trip, graphs.resampler(up=3, down=2)
on = {"output": "system", "block": 128}
with (
    sounddevice.InputStream(48000, 128, "system", 1, callback=lambda x, *_: heard.append(x.copy())),
    live.Session(bank, input="system", **on) as through,
):
    subprocess.run(["jack_connect", ports("out")[0], ports("in")[0]], check=True)
    gate = (slow >> FIR([0.0], name="gate")).compile(np.float32, tunable=["gate"])
    with live.Session(gate, np.tile(x, 200), fs=32000, **on) as player:
        subprocess.run(["jack_connect", ports("out")[1], ports("in")[1]], check=True)
        gate.retune("gate", taps=[1.0])
        start = len(heard)
        while len(heard) < start + 200 and player.wait(0.05):
            pass
np.save("heard.npy", np.concatenate(heard[start + 40 : start + 200])[:, 0])
np.save("offline.npy", (slow >> bank).run(np.tile(x, 16))[6000:])
assert 0 < through.latency < 0.1
"""


def test_sound_looped_back_through_two_sessions_is_the_offline_result(jack, tmp_path):
    np.save(tmp_path / "x.npy", np.resize(X[:2000, 0], 4000))
    subprocess.run([sys.executable, "-c", LOOP_BACK], env=jack, cwd=tmp_path, check=True, timeout=200)
    heard, offline = np.load(tmp_path / "heard.npy"), np.load(tmp_path / "offline.npy")
    lag = np.correlate(offline[:5000], heard[:2000]).argmax()
    np.testing.assert_allclose(heard, offline[lag:][: len(heard)], atol=1e-6)


def command(jack, *arguments):
    line = [sys.executable, "-m", "bandflow", "live", *map(str, arguments)]
    return subprocess.Popen(line, env=jack, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_the_command_stops_cleanly_on_ctrl_c(jack):
    arguments = "pqmf(8)", "--input", "system", "--output", "system", "--channels", 2, "--json"
    with command(jack, *arguments) as process:
        assert any("Ctrl-C" in line for line in process.stderr)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        report = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 0 and report["frames"] > 0 and report["latency"] > 0


def test_a_rate_that_the_device_lacks_is_refused_with_the_cure(jack, tmp_path):
    soundfile.write(tmp_path / "cd.wav", X, 44100)
    with command(jack, "pqmf(8)", tmp_path / "cd.wav", "--output", "system") as process:
        errors = process.communicate(timeout=200)[1]
    assert process.returncode == 2 and "takes 48000 Hz" in errors and "resample" in errors


def test_the_equalizer_plays_to_the_end_of_its_recording(jack, tmp_path):
    soundfile.write(tmp_path / "in.wav", np.tile(X, (2, 1)), 48000)
    script = (
        "import runpy, sys, sounddevice;"
        "sounddevice.default.device = sounddevice.query_devices('system')['index'];"
        "runpy.run_path(sys.argv[1])['main'](sys.argv[2])"
    )
    line = [sys.executable, "-c", script, ROOT / "examples/live_equalizer.py", tmp_path / "in.wav"]
    said = subprocess.run(line, env=jack, check=True, capture_output=True, text=True, timeout=200).stdout
    assert "sliders" in said and "latency" in said
