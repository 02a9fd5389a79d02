"""Sessions on a JACK server with no sound card."""

import contextlib
import ctypes.util
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile

from support import ROOT
from support.scale import slow

pytestmark = slow

X = np.random.default_rng(0).uniform(-0.3, 0.3, (20_000, 2)).astype(np.float32)
ON_JACK = "--input", "system", "--output", "system"


@contextlib.contextmanager
def jack_server(name, options=""):
    """A server of our own, and the environment for its clients."""
    if not (
        shutil.which("jackd")
        and ctypes.util.find_library("portaudio")
        and importlib.util.find_spec("sounddevice")
    ):
        pytest.skip("jackd, PortAudio or sounddevice is not installed")
    name = f"bandflow-{name}-{os.getpid()}"
    env = os.environ | {
        "JACK_NO_AUDIO_RESERVATION": "1",
        "JACK_NO_START_SERVER": "1",
        "JACK_DEFAULT_SERVER": name,
    }
    command = f"jackd -r -n {name} {options} -d dummy -r 48000 -p 128".split()
    with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            subprocess.run(
                ["jack_wait", "-w", "-t", "30", "-s", name], env=env, check=True, capture_output=True
            )
            yield server, env
        finally:
            server.send_signal(signal.SIGCONT)
            server.terminate()


@pytest.fixture(scope="module")
def jack():
    with jack_server("shared", "-S -t 5000") as (_, env):  # it waits for clients that are late
        yield env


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
        # Each session has two outputs, and this is the right speaker of the second.
        subprocess.run(["jack_connect", ports("out")[3], ports("in")[1]], check=True)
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
    arguments = "pqmf(8)", *ON_JACK, "--channels", 2, "--json"
    with command(jack, *arguments) as process:
        assert any("Ctrl-C" in line for line in process.stderr)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        report = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 0 and report["frames"] > 0 and report["latency"] > 0


def test_a_recording_at_another_rate_is_played_and_its_clipping_reported(jack, tmp_path):
    soundfile.write(tmp_path / "cd.wav", X, 44100)
    with command(jack, "Gain(5)", tmp_path / "cd.wav", "--output", "system", "--json") as process:
        output, errors = process.communicate(timeout=200)
    report = json.loads(output)
    assert process.returncode == 0 and "resampling to 48000 Hz" in errors and "were clipped" in errors
    assert report["frames"] > len(X) * 48000 / 44100 and report["clipped"] > 1000


def test_the_command_ends_with_an_error_when_the_server_stops():
    with jack_server("stops") as (server, env), command(env, "Gain(0.5)", *ON_JACK) as process:
        try:
            assert any("Ctrl-C" in line for line in process.stderr)
            server.terminate()
            assert process.wait(20) == 3 and "JACK server has stopped" in process.stderr.read()
        finally:
            process.kill()


FROZEN = """
import gc, os, signal, sys, time
import pytest
from blocks import Gain
from flow import live

live._connection._PATIENCE = 1
on = {"input": "system", "output": "system"}
live.Session(Gain(0.5), **on)  # nobody holds it
for _ in range(5):
    gc.collect()
    litter = [bytes(size) for size in range(600)]
    time.sleep(0.02)
session = live.Session(Gain(0.5), **on)
assert session.wait(0.2)
os.kill(int(sys.argv[1]), signal.SIGSTOP)
with pytest.raises(OSError, match="does not answer"):
    session.wait(20)
with pytest.raises(OSError, match="does not answer"):
    live.Session(Gain(0.5), **on)
"""


def test_python_ends_normally_if_the_server_stopped_after_the_last_session():
    script = (
        "import blocks, flow.live, sys\n"
        "flow.live.Session(blocks.Gain(0.5), input='system', output='system').stop()\n"
        "print(flush=True)\n"
        "sys.stdin.read()\n"
    )
    with jack_server("idle") as (server, env):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script], env=env, **pipes) as process:
            process.stdout.readline()
            server.terminate()
            server.wait()
    assert process.returncode == 0


def test_python_outlives_a_dropped_session_and_a_frozen_server():
    with jack_server("freezes") as (server, env):
        subprocess.run([sys.executable, "-c", FROZEN, str(server.pid)], env=env, check=True, timeout=100)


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
