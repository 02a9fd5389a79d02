"""What to call a file that holds no taps, so that it is not refused for its first odd word."""

from __future__ import annotations

import re

from flow.io._taps.lines import only_numbers, uncommented

_AS_TEXT = "save the taps as text or .npy"
_RUN_IT = (
    "with no array of numbers written out in it; run it and save the taps, or name the file that has them"
)

_BINARY = {
    rb"%PDF-": f"a PDF document; {_AS_TEXT}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"a picture; {_AS_TEXT}",
    rb"\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed; unpack it",
    rb"OggS\0|ID3[\2-\4]\0|(?s:....)ftyp": "compressed audio; export the impulse response as WAV or FLAC",
    rb"\x80[\2-\5][\x95c(\]}]": f"a Python pickle, which is never loaded since it can run code; {_AS_TEXT}",
    rb"\x7fELF": f"a compiled program; {_AS_TEXT}",
}
_TEXT = {
    r"\Aversion \S*git-lfs": "a Git LFS pointer, and not the file itself; run 'git lfs pull'",
    r"(?i)\A\s*+(?:<!doctype html|<html)": "a web page; download the raw file",
    r"\A\s*+<[?!A-Za-z]": f"XML; {_AS_TEXT}",
    r"\A\{\\rtf": f"a rich text (RTF) document; {_AS_TEXT}",
    r"(?is)\A(?!.*biquad *+\d)(?=.*\bb0 *+=)(?=.*\ba2 *+=)[^(){}]*+\Z": (
        "a biquad, whose feedback signs differ between programs; if it is miniDSP's, put 'biquad1,' above "
        "it and read it with table=True, and otherwise write the row b0 b1 b2 a0 a1 a2"
    ),
    r"(?im)^ *+(?:endmodule\b|library ieee;|entity \w++ is\b)": f"Verilog or VHDL; {_AS_TEXT}",
    r"(?m)^ *+# *+(?:include *+[<\"]|pragma once|ifndef \w++ *+$|define +\w)": (
        f"C or C++ source code {_RUN_IT}"
    ),
    r"(?m)^ *+(?:import [\w.]++(?: as \w++)? *+$|from [\w.]++ import |def \w++\()": (
        f"a Python program {_RUN_IT}"
    ),
    r"(?m)^ *+(?:function [^\n(]*+\(|\w++ *+= *+\w++\(.*\); *+$|\} *+;? *+$)": f"source code {_RUN_IT}",
    r"(?m)\}[\w *]*+; *+$": f"source code {_RUN_IT}",
}


def refuse_binary(data: bytes) -> None:
    """Refuse a file whose first bytes show a format that holds no taps."""
    for signature, kind in _BINARY.items():
        if re.match(signature, data):
            raise ValueError(f"it is a binary file, {kind}")


def refuse_text(text: str) -> None:
    """Refuse text that did not read as a table by its kind, unless most of it is indeed rows of numbers."""
    lines = uncommented(text)
    if 2 * sum(only_numbers(line) for _, line in lines) > len(lines):
        return
    for signature, kind in _TEXT.items():
        if re.search(signature, text):
            raise ValueError(f"it is {kind}") from None
