"""`bandflow run` on every format, and when things go wrong."""

import io
import json
import os
import random
import signal as signals
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from bandflow import _pump
from bandflow._cli import app
from blocks import Decimator
from flow import Graph
from flow.io._recordings import encoding, wav
from support.damage import altered, damaged, trials
from support.scale import slow

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(_pump, "CHUNK_VALUES", 3001)


def test_resampling_equals_upfirdn_at_the_new_rate(cli, words):
    cli(
        "run",
        "resampler([1, 2, 3, 2, 1], 3, 2)",
        "in.wav",
        "-o",
        "out.wav",
        "--encoding",
        "double",
        "--flush",
    )
    y, rate = soundfile.read("out.wav")
    expected = signal.upfirdn([1, 2, 3, 2, 1], words / 32768, 3, 2, axis=0)
    assert rate == 66150
    assert_allclose(y[: len(expected)], expected, atol=1e-14)
    assert not y[len(expected) :].any()


@pytest.mark.parametrize(
    "name", ["a.wav", "a.flac", "a.aif", "a.w64", "a.caf", "a.sigmf-meta", "a.sigmf", "a.npy"]
)
def test_lossless_formats_there_and_back(cli, words, name):
    cli("run", "Gain(1)", "in.wav", "-o", name)
    rate = ["--rate", "44.1k"] * (name == "a.npy")
    assert not cli("run", "Gain(1)", name, "-o", "back.wav", "--encoding", "PCM_16", *rate).err
    assert Path("back.wav").read_bytes() == Path("in.wav").read_bytes()


@pytest.mark.parametrize("name", ["a.ogg", "a.mp3"])
def test_lossy_formats_read_in_chunks_as_they_do_whole(cli, name):
    np.save("tone.npy", 0.5 * np.sin(np.arange(30000) / 9))
    cli("run", "Gain(1)", "tone.npy", "--rate", 32000, "-o", name)
    assert not cli("run", "Gain(1)", name, "-o", "out.npy").err
    assert_allclose(np.load("out.npy"), soundfile.read(name)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "stored", "value"),
    [
        ("cu8", np.array([255, 0], "u1"), (127.5 - 127.5j) / 128),
        ("ci8", np.array([64, -128], "i1"), 0.5 - 1j),
        ("ci16", np.array([16384, -1], "<i2"), 0.5 - 1j / 32768),
        ("ci16_be", np.array([16384, -1], ">i2"), 0.5 - 1j / 32768),
        ("cf32", np.array([3, -0.25], "<f4"), 3 - 0.25j),
    ],
)
def test_raw_iq(cli, kind, stored, value):
    for name in "in.bin", f"in.{kind}":
        Path(name).write_bytes(stored.tobytes() * 4000)
    cli("run", "Gain(1)", "in.bin", "--input-format", kind, "-o", "out.npy")
    assert np.load("out.npy").tolist() == [value] * 4000
    assert not cli("run", "Gain(1)", f"in.{kind}", "-o", f"out.{kind}").err
    assert Path(f"out.{kind}").read_bytes() == Path("in.bin").read_bytes()


@pytest.mark.parametrize("dtype", ["f8", ">f4", "c8", "i2"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(cli, words, dtype, order):
    np.save("in.npy", np.array(words, dtype, order=order))
    cli("run", "Decimator(3)", "in.npy", "-o", "out.npy")
    y = np.load("out.npy")
    assert_array_equal(y, words[::3])
    assert y.dtype == {"i2": "f8", ">f4": "f4"}.get(dtype, dtype)


@pytest.mark.parametrize("name", ["out.sigmf-meta", "out.sigmf"])
def test_the_sigmf_library_accepts_what_is_written(cli, shared, name):
    path = shared("recordings/adsb_1090mhz.sigmf-meta")
    cli("run", "Decimator(3)", path, "-o", name)
    written = sigmf.fromfile(name)
    written.validate()
    assert written.get_global_field("core:sample_rate") == 2e6 / 3
    assert written.get_captures()[0]["core:frequency"] == 1090e6
    x = (np.fromfile(path.with_suffix(".sigmf-data"), "u1") - 127.5).view(complex) / 128
    assert_array_equal(written.read_samples(), x[::3])


def test_several_inputs_and_outputs_at_different_rates(cli):
    graph = Graph()
    fast, slow = graph.input("fast"), graph.input("slow", width=2)
    graph.output("sum", (fast >> Decimator(7)) + slow)
    graph.output("same", fast)
    graph.save("g.json")
    x, v = np.arange(9000.0), np.arange(2600.0).reshape(-1, 2)
    np.save("x.npy", x), np.save("v.npy", v)
    assert "v.npy is longer" in cli("run", "g.json", "x.npy", "v.npy", "-o", "y.npy").err
    assert_array_equal(np.load("y.sum.npy"), x[::7, None] + v[:1286])
    assert_array_equal(np.load("y.same.npy"), x)


def test_a_wav_file_too_large_for_its_header_becomes_rf64(cli, words, monkeypatch):
    monkeypatch.setattr(encoding, "_LARGEST_RIFF", 10_000)
    cli("run", "Gain(1)", "in.wav", "-o", "out.wav")
    assert soundfile.info("out.wav").format == "RF64"
    assert_array_equal(soundfile.read("out.wav", dtype="int16")[0], words)
    assert "4 GiB" in cli("run", "Gain(1)", "in.wav", "-o", "out.aiff", code=2).err


def test_clipping_is_counted(cli, words):
    data = cli("run", "Gain(2)", "in.wav", "-o", "out.wav", "--json").data
    loud = words.astype(int) * 2
    assert data["outputs"][0]["clipped"] == np.count_nonzero((loud > 32767) | (loud < -32768))
    assert "clipped" in data["warnings"][0]
    assert_array_equal(soundfile.read("out.wav", dtype="int16")[0], loud.clip(-32768, 32767))
    cli("run", "Gain(2)", "in.wav", "-o", "strict.wav", "--strict", code=2)
    assert sorted(os.listdir()) == ["in.wav", "out.wav"]


def test_other_losses_are_reported(cli, words):
    assert "5512.5 Hz" in cli("run", "Decimator(8)", "in.wav", "-o", "out.wav").err
    np.save("nan.npy", [0, np.nan])
    assert "NaN" in cli("run", "Gain(1)", "nan.npy", "-o", "out.flac", "--rate", 8000).err
    np.save("empty.npy", [])
    assert "no samples" in cli("run", "Gain(1)", "empty.npy", "-o", "out.npy").err
    assert np.load("out.npy").shape == (0,)


@pytest.mark.parametrize(
    "suffix", ["wav", "flac", "aiff", "au", "w64", "rf64", "ogg", "mp3", "npy", "cf32", "sigmf-data"]
)
def test_a_truncated_input_is_reported_and_the_rest_is_used(cli, suffix):
    np.save("x.npy", np.random.default_rng(0).uniform(-0.5, 0.5, 40000))
    cli("run", "Gain(1)", "x.npy", "--rate", 32000, "-o", f"cut.{suffix}")
    assert not cli("run", "Gain(1)", f"cut.{suffix}", "-o", "whole.npy").err
    os.truncate(f"cut.{suffix}", os.path.getsize(f"cut.{suffix}") * 3 // 32 * 8 + (suffix == "cf32"))
    assert "truncated" in cli("run", "Gain(1)", f"cut.{suffix}", "-o", "part.npy").err
    part = np.load("part.npy")
    assert 10000 < len(part) < 40000
    assert_array_equal(part, np.load("whole.npy")[: len(part)])


def test_writing_over_the_input_needs_force(cli, words):
    before = Path("in.wav").read_bytes()
    os.link("in.wav", "alias.wav")
    for name in "in.wav", "./alias.wav":
        assert "also the input" in cli("run", "Delay(1)", "in.wav", "-o", name, code=2).err
    assert Path("in.wav").read_bytes() == before
    assert "overwritten" in cli("run", "Delay(1)", "in.wav", "-o", "in.wav", "--force").err
    assert_array_equal(soundfile.read("in.wav", dtype="int16")[0][1:], words[:-1])


def test_memory_does_not_grow_with_length(cli):
    peaks = []
    for frames in 1000, 100_000, 1_000_000:  # the first run only warms up
        Path("in.cf32").write_bytes(bytes(8 * frames))
        tracemalloc.start()
        cli("run", "Decimator(2)", "in.cf32", "-o", "out.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 200_000  # the last file is 8 MB


@posix
def test_formats_through_pipes(cli, words):
    def piped(content, *options):
        (source, feed), (drain, sink) = os.pipe(), os.pipe()
        os.write(feed, content)  # all of it fits in a pipe's buffer
        os.close(feed)
        assert not cli("run", "Gain(1)", f"/dev/fd/{source}", "-o", f"/dev/fd/{sink}", *options).err
        os.close(source), os.close(sink)
        with open(drain, "rb") as file:
            return file.read()

    soundfile.write("short.wav", words[:900], 8000)
    flac = piped(Path("short.wav").read_bytes(), "--output-format", "flac")
    bare = piped(flac, "--output-format", "i16")
    assert bare == words[:900].astype("<i2").tobytes()
    endless = piped(bare, "--input-format", "i16", "--channels", 2, "--rate", 8000, "--encoding", "PCM_16")
    npy = piped(endless, "--output-format", "npy")
    assert piped(npy, "--rate", 8000, "--encoding", "PCM_16") == Path("short.wav").read_bytes()


def test_standard_output_carries_only_samples(spawn, words):
    process = spawn("run", "Gain(1)", "-", "-o", "-", "--output-format", "npy", "--json")
    out, err = process.communicate(Path("in.wav").read_bytes()[:-4], timeout=100)
    assert "truncated" in json.loads(err)["warnings"][0]
    assert_array_equal(np.load(io.BytesIO(out)) * 32768, words[:-1])


@posix
@pytest.mark.parametrize("name", ["out.wav", "out.sigmf-data"])
def test_a_full_disk_harms_no_file(cli, words, name):
    import resource

    Path(name).write_text("precious")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, before[1]))
    try:
        assert cli("run", "Interpolator(100)", "in.wav", "-o", name, code=3).err.count("\n") == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (sorted(os.listdir()), Path(name).read_text()) == (["in.wav", name], "precious")


@posix
@pytest.mark.parametrize("number", [signals.SIGINT, signals.SIGTERM])
@slow
def test_an_interruption_on_an_idle_pipe_harms_no_file(spawn, number):
    Path("out.npy").write_text("precious")
    listening = lambda: signals.signal(signals.SIGINT, signals.SIG_DFL)  # noqa: E731
    process = spawn("run", "Gain(1)", "-", "-o", "out.npy", preexec_fn=listening)
    process.stdin.write(wav.endless_header(1, 8000, 16, False, 0, {}) + bytes(2 * 4096 * 4))
    process.stdin.flush()
    while sum(map(os.path.getsize, os.listdir())) < 8 * 4096 * 4:
        time.sleep(0.01)
    process.send_signal(number)
    assert process.wait(100) == 128 + number
    assert b"Traceback" not in process.stderr.read()
    assert (os.listdir(), Path("out.npy").read_text()) == (["out.npy"], "precious")


def test_damaged_recordings_are_read_or_refused(cli):
    np.save("x.npy", np.linspace(-0.5, 0.5, 60).reshape(-1, 2))
    names = ["a.wav", "a.flac", "a.npy", "a.sigmf", "a.sigmf-meta"]
    for name in names:
        cli("run", "Gain(1)", "x.npy", "--rate", 8000, "-o", name)
    rng, contents, codes = random.Random(0), {name: Path(name).read_bytes() for name in names}, set()
    for _ in range(trials(40)):
        name = rng.choice(names)
        content = damaged(contents[name][:3000], rng) + contents[name][3000:]
        if name.endswith("meta"):
            content = json.dumps(altered(json.loads(contents[name]), rng)).encode()
        Path(name).write_bytes(content)
        with pytest.raises(SystemExit) as exit:
            app(["run", "Gain(1)", name, "-o", "out.npy"])
        codes.add(exit.value.code)
    assert codes == {0, 2}
