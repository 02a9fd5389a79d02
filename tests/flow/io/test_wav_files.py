"""WAV files as recorders write them: in many chunks, in padded words, and in wide ones."""

import io
import os
import re
import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from flow.io import create_recording, read_taps
from support.audio import chunk, encoded, read

RNG = np.random.default_rng(0)
WORDS = RNG.integers(-9000, 9000, (5120, 2)).astype("<i2")
TONE = np.round(2**22 * np.sin(0.05 * np.arange(6000)[:, None] + [0, 1])).astype("<i4")
STAMP = chunk(b"kiwi", bytes(10))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[False, True], ids=["file", "pipe"])
def pipe(request):
    if request.param and os.name == "nt":
        pytest.skip("needs /dev/fd")
    return request.param


def form(channels, frame, bits, valid=None, per_second=None, code=1):
    fields = 0xFFFE if valid else code, channels, 8000, per_second or 8000 * frame, frame, bits
    more = struct.pack("<HHIH14x", 22, valid, 0, code) if valid else b""
    return chunk(b"fmt ", struct.pack("<HHIIHH", *fields) + more)


def wav(*chunks):
    return chunk(b"RIFF", b"WAVE" + b"".join(chunks))


def in_chunks(data, size, between=STAMP):
    return b"".join(between + chunk(b"data", data[k : k + size]) for k in range(0, len(data), size))


@pytest.mark.parametrize(("size", "between"), [(2048, STAMP), (333, b""), (1, b""), (2048, form(2, 4, 16))])
def test_every_data_chunk_is_read(pipe, size, between):
    samples, layout, said = read(
        wav(form(2, 4, 16), in_chunks(WORDS.tobytes(), size, between)), pipe, iq=True
    )
    assert_array_equal(samples * 32768, WORDS @ [1, 1j])
    assert said == "" and (pipe or layout.frames == len(WORDS))


def test_time_stamps_mark_a_radios_file():
    assert "a radio program wrote it" in read(wav(form(2, 4, 16), in_chunks(WORDS.tobytes(), 2048)))[2]


@pytest.mark.parametrize(
    ("ending", "frames", "cause"),
    [
        (STAMP + chunk(b"data", bytes(2048))[:408], 5220, "truncated"),
        (STAMP[:11], 5120, "^$|too late"),
        (STAMP + WORDS.tobytes(), 5120, "20,480 bytes"),
        (chunk(b"LIST", b"wavl" + chunk(b"data", bytes(980))), 5120, "wave list.* 1,000 bytes"),
        (form(1, 2, 16) + chunk(b"data", bytes(992)), 5120, "changes its format.* 1,000 bytes"),
    ],
)
def test_what_ends_a_series_of_chunks_is_told(pipe, ending, frames, cause):
    samples, _, said = read(wav(form(2, 4, 16), in_chunks(WORDS.tobytes(), 2048)) + ending, pipe, iq=False)
    assert len(samples) == frames and re.search(cause, said)


@pytest.mark.parametrize("size", [0, 0x7FFF0000, 0xFFFFFFFF])
def test_tags_after_samples_of_unknown_length_are_not_sound(pipe, size):
    data = b"data" + struct.pack("<I", size) + WORDS[:-9].tobytes() + b"LIST" + WORDS[-8:].tobytes()
    tags = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Song\0"))
    samples, layout, said = read(wav(form(2, 4, 16), data, tags), pipe)
    assert len(samples) == len(WORDS) and said == ""
    assert pipe or layout.tags == {"title": "Song"}


@pytest.mark.parametrize("pad", [b"", b"\0", b"\x80", b" "])
def test_a_pad_byte_may_have_any_value(pipe, pad):
    pieces = [(b"JUNK", b"abc"), (b"data", b"\xc0" * 5), (b"data", b"\x40" * 3), (b"JUNK", b"abc")]
    content = wav(form(1, 1, 8), *(chunk(*piece)[:-1] + pad for piece in pieces), chunk(b"JUNK", b"ab"))
    samples, _, said = read(content, pipe)
    assert samples.tolist() == [0.5] * 5 + [-0.5] * 3 and said == ""


def test_compressed_samples_in_several_chunks():
    content = encoded(WORDS / 32768, "WAV", "IMA_ADPCM")
    at = content.index(b"data")
    samples, _, said = read(content[:at] + in_chunks(content[at + 8 :], 1024, b""))
    assert_array_equal(samples, read(content)[0])
    assert said == ""


@pytest.mark.parametrize("header", [form(2, 8, 24), form(2, 8, 32, valid=24), form(2, 8, 24, valid=24)])
@pytest.mark.parametrize("stored", [TONE & 0xFFFFFF, TONE, TONE << 8], ids=["zeros", "sign", "high"])
def test_24_bits_in_four_bytes(pipe, header, stored):
    samples, layout, said = read(wav(header, chunk(b"data", bytes(8 * 1997) + stored.tobytes())), pipe)
    assert_array_equal(samples[1997:] * 2**23, TONE)
    assert (layout.encoding, said) == ("PCM_24", "")


def test_floats_under_a_header_of_24_bits():
    floats = (TONE / 2**23 / 3).astype("<f4")
    assert_array_equal(read(wav(form(2, 8, 24), chunk(b"data", floats.tobytes())))[0], floats)


@pytest.mark.parametrize(
    ("header", "words", "cause"),
    [
        (form(2, 8, 24), RNG.integers(-(2**31), 2**31, 600), "which bits"),
        (form(2, 8, 24), TONE >> 8 << 8, "which bits"),
        (form(2, 8, 24), np.r_[TONE, TONE << 8], "too loud"),
        (form(2, 8, 32), TONE & 0xFFFFFF, "seems to hold 24-bit"),
        (form(2, 8, 16), TONE, "too large for its 16-bit"),
    ],
)
def test_words_that_may_be_misread_warn(header, words, cause):
    assert cause in read(wav(header, chunk(b"data", words.astype("<i4").tobytes())))[2]


@pytest.mark.parametrize("header", [form(2, 2, 16), form(2, 8, 16, per_second=32000), form(2, 0, 16)])
def test_a_wrong_size_of_frame_is_passed_over(header):
    samples, _, said = read(wav(header, chunk(b"data", WORDS.tobytes())))
    assert_array_equal(samples * 32768, WORDS)
    assert said == ""


@pytest.mark.parametrize("bits", [36, 40, 48, 53, 64])
def test_wide_integers_are_read_as_scipy_reads_them(pipe, bits):
    size = -(-bits // 8)
    words = RNG.integers(-(2**63), 2**63, (50, 3)) >> 64 - bits << 64 - bits
    data = words.astype("<i8").view("u1").reshape(-1, 8)[:, 8 - size :].tobytes()
    content = wav(form(3, 3 * size, bits), chunk(b"data", data))
    samples, layout, said = read(content, pipe)
    assert_array_equal(samples * 2.0**63, wavfile.read(io.BytesIO(content))[1].astype(float))
    with create_recording("out.wav", layout) as out:
        out.write(samples)
    assert said == "" and np.array_equal(soundfile.read("out.wav")[0], samples)


def test_an_unknown_encoding_is_still_called_wav():
    with pytest.raises(ValueError, match=r"WAV file whose encoding \(number 0x2000"):
        read(wav(form(2, 4, 16, code=0x2000), chunk(b"data", bytes(100))))


def test_impulse_responses_are_read_in_the_same_way(tmp_path):
    (tmp_path / "h.wav").write_bytes(wav(form(2, 8, 24), in_chunks((TONE & 0xFFFFFF).tobytes(), 800)))
    assert_array_equal(read_taps("h.wav", table=True) * 2**23, TONE)
