"""`flow.io` on audio as recorders, encoders and radio programs write it. The files are built byte by byte."""

import io
import os
import random
import re
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from flow.io import Layout, Outputs, create_recording, open_recording
from flow.io._recordings.parts import mpeg_parts
from support.audio import chunk, encoded, read
from support.damage import damaged, trials

WORDS = np.random.default_rng(0).integers(-30000, 30000, 5000).astype("<i2")
BURST = np.r_[np.random.default_rng(1).uniform(-0.5, 0.5, 3000), np.zeros(21000)]
pipes = pytest.mark.skipif(os.name != "posix" or not Path("/dev/fd").is_dir(), reason="needs /dev/fd")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wav_header(size, channels=1, bits=16, code=1, rate=8000, before=b""):
    frame = channels * bits // 8
    format = chunk(b"fmt ", struct.pack("<HHIIHH", code, channels, rate, rate * frame, frame, bits))
    riff = struct.pack("<I", min(size + 36 + len(before), 0xFFFFFFFF))
    return b"RIFF" + riff + b"WAVE" + format + before + b"data" + struct.pack("<I", size)


def without_index(mp3):
    """As an encoder writes to a pipe: without the first frame, which holds the Xing or Info index."""
    assert b"Xing" in mp3[:48] or b"Info" in mp3[:48]
    return mp3[mp3.index(mp3[:2], 100) :]


@pytest.mark.parametrize("pipe", [False, pytest.param(True, marks=pipes)])
class TestWav:
    @pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64"])
    @pytest.mark.parametrize(
        "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"]
    )
    def test_every_encoding_equals_libsndfile(self, pipe, format, subtype):
        content = encoded(WORDS[:3003].reshape(-1, 3) / 30001, format, subtype)
        samples, layout, said = read(content, pipe)
        assert_array_equal(samples, soundfile.read(io.BytesIO(content))[0])
        assert (layout.encoding, layout.rate, said) == (subtype, 8000, "")

    @pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 10000])
    def test_a_zero_or_placeholder_length(self, pipe, size):
        samples, _, said = read(wav_header(size) + WORDS.tobytes(), pipe)
        assert_array_equal(samples * 32768, WORDS)
        assert not said

    @pytest.mark.parametrize(
        ("size", "cause"), [(200, "goes on past"), (9998, "goes on"), (10002, "truncated")]
    )
    def test_a_wrong_length(self, pipe, size, cause):
        samples, _, said = read(wav_header(size) + WORDS.tobytes(), pipe)
        assert_array_equal(samples * 32768, WORDS)
        assert cause in said

    @pytest.mark.parametrize("ending", [chunk(b"JUNK", b"odd"), bytes(100), chunk(b"LIST", b"INFO")])
    def test_what_follows_the_samples_is_not_taken_for_them(self, pipe, ending):
        samples, _, said = read(wav_header(10000) + WORDS.tobytes() + ending, pipe)
        assert (len(samples), said) == (5000, "")

    def test_tags_after_the_samples(self, pipe):
        ending = chunk(b"mine", b"abc") + chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Caf\xe9\0"))
        samples, layout, said = read(wav_header(10000) + WORDS.tobytes() + ending, pipe)
        assert len(samples) == 5000
        assert "too late" in said if pipe else (layout.tags, said) == ({"title": "Café"}, "")

    def test_a_long_chunk_of_an_unknown_kind_after_the_samples(self, pipe):
        content = wav_header(10000) + WORDS.tobytes() + chunk(b"levl", WORDS.tobytes())
        assert len(read(content, pipe)[0]) == 5000

    def test_joined_files(self, pipe):
        samples, _, said = read(2 * (wav_header(10000) + WORDS.tobytes()), pipe)
        assert len(samples) == 5000 and "another WAV file" in said

    def test_mp3_under_a_header_that_misdescribes_it(self, pipe):
        mp3 = encoded(BURST, "MP3")
        samples, layout, said = read(wav_header(len(mp3), 2, code=0x55, rate=44100) + mp3, pipe)
        assert_array_equal(samples, read(mp3)[0])
        assert layout.rate == 8000 and "holds 1 at 8000 Hz" in said

    def test_compressed_samples_with_a_zero_length(self, pipe):
        content = encoded(BURST, "WAV", "IMA_ADPCM")
        at = content.index(b"data") + 4
        samples, _, said = read(content[:at] + bytes(4) + content[at + 4 :], pipe)
        assert_array_equal(samples, soundfile.read(io.BytesIO(content))[0])
        assert not said


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
@pytest.mark.parametrize("size", [0x7FFFF000, 0xFFFFFFFF, 4_800_000_000 % 2**32])
def test_a_wav_file_past_4_gib(size):
    with open("long.wav", "wb") as file:
        file.write(wav_header(size, 2, 64, 3))
        file.truncate(44 + 4_800_000_000)
    with open_recording("long.wav") as reader:
        assert (reader.layout.frames, reader.warnings) == (300_000_000, [])
    os.remove("long.wav")


@pipes
def test_a_pipe_that_claims_to_be_seekable(monkeypatch):
    """As pipes do on Windows."""

    class Claiming(io.FileIO):
        def seekable(self):
            return True

    monkeypatch.setattr(
        "flow.io._recordings.reading.open", lambda name, *_, **__: Claiming(name), raising=False
    )
    assert len(read(wav_header(10000) + WORDS.tobytes(), pipe=True)[0]) == 5000


@pytest.mark.parametrize("format", ["AIFF", "AU", "CAF"])
def test_other_formats_that_go_on_past_their_length(format):
    content = encoded(WORDS, format)
    assert not read(content)[2]
    assert "not read" in read(content + WORDS.tobytes())[2]


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
@pytest.mark.parametrize("mode", ["VARIABLE", "CONSTANT"])
def test_an_mp3_with_no_index_is_read_whole(rate, mode):
    content = encoded(BURST, "MP3", rate=rate, bitrate_mode=mode, compression_level=0.2)
    samples, _, said = read(without_index(content))
    expected = soundfile.read(io.BytesIO(content))[0]
    assert_allclose(samples[1105:][: len(BURST)], expected, atol=1e-6)  # the index says to skip 1,105
    assert not said
    assert "truncated" in read(without_index(content)[:-7])[2]


@pytest.mark.parametrize(
    ("format", "subtype"), [("MP3", None), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("FLAC", None)]
)
def test_joined_files_are_read_in_turn(format, subtype):
    files = [encoded(x, format, subtype) for x in (BURST, WORDS / 65536, BURST[:4000])]
    samples, _, said = read(b"".join(files))
    assert_allclose(
        samples, np.concatenate([soundfile.read(io.BytesIO(file))[0] for file in files]), atol=1e-6
    )
    assert not said
    samples, _, said = read(files[0] + encoded(BURST, format, subtype, rate=16000))
    assert len(samples) == len(BURST) and "16,000 Hz after 24,000 frames" in said


def test_a_free_format_mp3_is_read_whole():
    """Its headers give no bit rate. Only some frames are padded, so a guess at the length is off."""
    plain = without_index(encoded(BURST, "MP3", rate=44100, bitrate_mode="CONSTANT", compression_level=0.5))
    header = re.escape(plain[:2]) + b"[%c%c]" % (plain[2] & ~2, plain[2] | 2)
    free = re.sub(header, lambda match: match[0][:2] + bytes([match[0][2] & 15]), plain)
    samples, _, said = read(free)
    assert_array_equal(samples, read(plain)[0])
    assert not said and "truncated" in read(free[:-7])[2]


def test_mp3_between_tags_and_damage():
    whole = encoded(BURST, "MP3")
    bare = without_index(whole)
    tag = b"ID3\3\0\0\0\0\2\0" + bare[:256]  # a picture may look like audio
    each = len(read(bare)[0])
    samples, _, said = read(tag + whole + b"TAG" + bytes(125) + tag + bare + whole + bare)
    assert (len(samples), said) == (2 * len(BURST) + 2 * each, "")
    samples, _, said = read(bare + b"garbage" * 99 + bare)
    assert len(samples) == 2 * each and "passed over" in said
    assert mpeg_parts(io.BytesIO(WORDS.tobytes()), WORDS.nbytes)[0] == []


IQ = (0.5 * np.exp(0.3j * np.arange(64))).astype("c8")
AUXI = chunk(b"auxi", struct.pack("<8H16xI", 2024, 1, 2, 2, 3, 4, 5, 600, 100_000_000) + bytes(128))


@pytest.mark.parametrize(
    ("name", "rate", "before"), [("a_IQ.wav", 48000, b""), ("a.wav", 2_048_000, b""), ("a.wav", 48000, AUXI)]
)
def test_iq_is_read_as_complex_or_suspected(name, rate, before):
    content = wav_header(IQ.nbytes, 2, 32, 3, rate, before) + IQ.tobytes()
    samples, layout, said = read(content, name=name, iq=True)
    assert_array_equal(samples, IQ)
    assert (layout.frequency, said) == (1e8 if before else None, "")
    assert not before or layout.sigmf["captures"][0]["core:datetime"] == "2024-01-02T03:04:05.600000Z"
    assert "--iq" in read(content, name=name)[2]
    assert not read(content, name=name, iq=False)[2]
    assert "WAV header" in read(content, name=name, format="cf32")[2]


def test_iq_on_the_command_line(cli):
    IQ.tofile("in.cf32")
    assert "--iq" in cli("run", "Gain(1)", "in.cf32", "--rate", "48k", "-o", "unique.wav", code=2).err
    cli("run", "Gain(1)", "in.cf32", "--rate", "48k", "-o", "unique.wav", "--iq", "--strict")
    assert_array_equal(soundfile.read("unique.wav")[0], np.c_[IQ.real, IQ.imag])
    cli("run", "Gain(1)", "unique.wav", "-o", "out.npy", "--strict")
    assert "--iq" in cli("run", "Gain(1)", "unique.wav", "-o", "out.cf32").err
    cli("run", "Gain(1)", "unique.wav", "-o", "out.cf32", "--iq", "--strict")
    assert Path("out.cf32").read_bytes() == IQ.tobytes()
    for format in "sigmf", "wav":
        cli("split", "haar", "unique.wav", "-o", "bands", "--iq", "--output-format", format)
        cli("merge", "bands", "-o", "again.wav", "--strict")
        assert_allclose(soundfile.read("again.wav")[0], np.c_[IQ.real, IQ.imag], atol=1e-7)
    soundfile.write("mono.wav", WORDS, 8000)
    assert "in pairs" in cli("run", "Gain(1)", "mono.wav", "-o", "out.wav", "--iq", code=2).err


def mask(name):
    content = Path(name).read_bytes()
    return struct.unpack_from("<I", content, content.index(b"fmt ") + 28)[0]


def test_surround_channels_stay_with_their_speakers(cli):
    levels = np.array([0.1, 0.2, 0.3, 0, 0.5, 0.6])  # Vorbis codes the LFE channel coarsely
    tone = np.sin(np.arange(20000) / 100)[:, None] * np.sqrt(2)
    soundfile.write("in.wav", tone * levels, 48000, format="WAVEX")
    cli("run", "Gain(1)", "in.wav", "-o", "out.ogg", "--strict")
    assert_allclose(soundfile.read("out.ogg")[0].std(0), levels[[0, 2, 1, 4, 5, 3]], atol=0.03)
    cli("run", "Gain(1)", "out.ogg", "-o", "back.wav", "--strict")
    assert_allclose(soundfile.read("back.wav")[0].std(0), levels, atol=0.03)
    assert mask("back.wav") == mask("in.wav") == 0x3F
    assert "speaker layout" in cli("run", "Gain(1)", "in.wav", "-o", "out.aiff").err
    assert "speaker layout" in cli("run", "haar", "in.wav", "-o", "out.wav").err


@pytest.mark.parametrize("name", ["out.wav", "out.rf64"])
def test_an_unusual_mask_and_tags_survive_split_and_merge(cli, name):
    layout = Layout((3,), rate=8000, speakers=("FL", "FR", "LFE"), tags={"title": "Tïtle", "artist": "A"})
    with create_recording("in.wav", layout) as out:
        out.write(WORDS[:300].reshape(-1, 3) / 32768)
    cli("split", "haar", "in.wav", "-o", "bands", "--strict")
    cli("merge", "bands", "-o", name, "--strict")
    assert (mask(name), soundfile.SoundFile(name).title) == (0xB, "Tïtle")
    assert "FL FR FC" in cli("merge", "bands", "-o", "out.flac").err


def test_tags_are_kept_or_their_loss_is_reported(cli):
    info = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Song\0") + chunk(b"ISFT", b"Encoder\0"))
    Path("in.wav").write_bytes(wav_header(10000, before=info) + WORDS.tobytes())
    for name in "a.wav", "a.flac", "a.ogg", "a.mp3", "a.aiff":
        cli("run", "Gain(0.5)", "in.wav", "-o", name, "--strict")
        cli("run", "Gain(0.5)", name, "-o", "back.flac", "--strict")
        assert soundfile.SoundFile("back.flac").title == "Song"
    assert "does not keep the tag title" in cli("run", "Gain(1)", "in.wav", "-o", "a.au").err
    assert "without the tag title" in cli("run", "Gain(1)", "in.wav", "-o", "a.npy", "--strict").out
    Path("in.wav").write_bytes(wav_header(10000, before=chunk(b"bext", bytes(602))) + WORDS.tobytes())
    assert "bext" in cli("run", "Gain(1)", "in.wav", "-o", "a.wav").err


def test_mistakes_in_python_are_refused_and_leave_nothing():
    for layout, samples, cause in [
        (Layout((2,), rate=8000), np.zeros((2, 100)), "time on axis 0"),
        (Layout(rate=8000), IQ, "complex=True"),
        (Layout(), WORDS, "sample rate"),
        (Layout((2,), rate=8000, speakers=("FL", "FL")), WORDS, "speakers"),
    ]:
        with pytest.raises(ValueError, match=cause), create_recording("a.wav", layout) as out:
            out.write(samples)
    with pytest.raises(ValueError, match="positive"):
        Layout(rate=0)
    assert os.listdir() == []
    with pytest.warns(match="clipped"), create_recording("a.flac", Layout(rate=8000)) as out:
        out.write([0, 2])


def test_an_input_is_closed_before_it_is_replaced(monkeypatch):
    """Windows denies renaming over an open file."""
    soundfile.write("in.wav", WORDS, 8000)
    source, replace, seen = open_recording("in.wav"), os.replace, []
    monkeypatch.setattr(os, "replace", lambda *paths: (seen.append(source._file.closed), replace(*paths)))
    with pytest.warns(match="overwritten"), Outputs([source], force=True) as files:
        files.open("in.wav", source.layout).write(source.read(10))
    assert seen == [True] and soundfile.info("in.wav").frames == 10


@pytest.mark.parametrize("name", ["a.wav", "a.mp3", "a.sigmf.gz"])
def test_memory_is_flat(name):
    peaks = []
    for pieces in 1, 10, 100:
        if name == "a.mp3":
            Path(name).write_bytes(without_index(encoded(BURST, "MP3")) * pieces)
        else:
            with create_recording(name, Layout(rate=8000)) as out:
                out.write(np.tile(BURST, pieces))
        tracemalloc.start()
        with open_recording(name) as reader:
            assert sum(map(len, reader.chunks(4096))) >= pieces * len(BURST)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 1_500_000  # the longest is 19 MB of samples


def test_damaged_audio_is_read_or_refused():
    info = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Song\0"))
    mp3, short = encoded(BURST[2000:5000], "MP3"), WORDS[:120].reshape(-1, 3)
    contents = [wav_header(40, 2, before=AUXI + info) + WORDS[:20].tobytes() + info, mp3 + without_index(mp3)]
    contents += [encoded(short, *kind) for kind in [("WAVEX", "PCM_24"), ("RF64", "FLOAT"), ("AIFF",)]]
    contents += [
        2 * encoded(short, "FLAC"),
        2 * encoded(short, "OGG"),
        encoded(WORDS[:99], "WAV", "MS_ADPCM"),
    ]
    rng, outcomes = random.Random(0), set()
    for _ in range(trials(200)):
        try:
            outcomes.add(bool(read(damaged(rng.choice(contents), rng))[2]))
        except ValueError as error:
            assert str(error).startswith("cannot read"), error
            outcomes.add(None)
    assert outcomes == {True, False, None}
