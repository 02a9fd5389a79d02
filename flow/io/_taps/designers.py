"""The text files of filter design tools: Xilinx, MATLAB, GNU Radio, REW and miniDSP.

Each reader returns None for text that is not in its format.
"""

from __future__ import annotations

import csv
import itertools
import re
import struct

import numpy as np

from blocks.model import Array
from flow._errors import warn
from flow.io._taps.columns import choose
from flow.io._taps.lines import Line, joined_complex, numbered, uncommented
from flow.io._taps.numbers import decimal_mark, finite, is_number, signed
from flow.io._taps.tables import Table, read_table
from flow.io._taps.variables import SECTIONS, Variables, add

_COE_DATA = r"(?:coef_?data|memory_initialization_vector)"
_COE_KEYWORD = re.compile(rf"(?i)\s*+({_COE_DATA}|\w*radix|coefficient_width)\s*+=")
_FCF_RADIX = re.compile(r"(?im)^% *+Coefficient Format *+: *+(dec|hex|bin)")
_FCF_HEADING = re.compile(r"([^\W\d][\w #]{0,60}):")
_REW_FIELD = re.compile(r"([-+.,\dEe]++)\s*+//\s*+(.*)")
_ASSIGNMENT = re.compile(r"(?i)biquad *+\d++|([ab]\d{1,9})\s*+=\s*+([^\s,;]++(?:,\d[^\s,;]*+)?)")


def read_coe(text: str) -> Variables | None:
    """A Xilinx .coe file: statements `keyword = value;`, with comments after the semicolons."""
    if not re.search(rf"(?im)(?:^|;)[ \t]*+{_COE_DATA}\s*+=(?!\s*+[\[{{])", text):
        return None
    if "," not in text:  # a value to a line, each with a semicolon
        text = re.sub(r"(?m)^( *+-?[\d.]++);(?= *+\n *+-?[\d.]++;)", r"\1,", text)
    fields: dict[str, list[Line]] = {}
    words: list[Line] | None = None
    for line, content in uncommented(text):
        for k, part in enumerate(content.split(";")):
            keyword = _COE_KEYWORD.match(part) or (None if k else re.match(r"\s*+(\w++)\s*+=", part))
            if k and (content[0] == ";" or not (keyword or re.fullmatch(r"[-+\d., ]*\d[, ]*", part[:200]))):
                words = words if content[0] == ";" else None
                break
            if keyword:
                name = re.sub(_COE_DATA, "data", keyword[1].lower()).rpartition("_")[2]
                if name in fields and name in ("data", "radix", "width"):
                    raise ValueError(f"line {line}: {keyword[1]:.40} is given twice; keep one")
                words = fields[name] = []
                part = part[keyword.end() :]
            elif k and words is not fields.get("data"):
                words = None
                break
            elif part.strip() and (k or words is None):
                raise ValueError(
                    f"line {line}: '{part:.40}' follows a semicolon that ends the statement; "
                    "separate the values with commas"
                )
            if words is not None:
                words += [(line, word) for word in re.findall(r"[^\s,]+|,(?=\s*+,)", part)]
    if words and content.endswith(","):
        warn(f"line {line}: the values stop at a comma, so some may be lost; end them with ';'")
    radix, width = (_coe_setting(fields, name) for name in ("radix", "width"))
    if radix not in (None, 2, 10, 16):
        raise ValueError(f"line {fields['radix'][0][0]}: the radix must be 2, 10 or 16, not {radix}")
    data = fields.get("data", [])
    if radix is None and any(re.match(r"0\d", word) for _, word in data):
        raise ValueError(f"line {data[0][0]}: the radix of the values is not given; add a line 'radix = 10;'")
    if radix in (None, 10) or not data:
        return {"coefdata": np.array([[finite(*word)] for word in data])}
    data = [(line, word.lower().removeprefix("0x")) for line, word in data]
    width = width or _coe_width(data, radix)
    return {"coefdata": np.array([[float(_word(line, word, radix, width))] for line, word in data])}


def _coe_setting(fields: dict[str, list[Line]], name: str) -> int | None:
    if name not in fields:
        return None
    text = " ".join(word for _, word in fields[name])
    if not re.fullmatch(r"[1-9][0-9]?", text):
        raise ValueError(f"its {name} is '{text:.40}'; write a number of one or two digits, and then ';'")
    return int(text)


def _coe_width(data: list[Line], radix: int) -> int:
    """The word length that the digits show: negative values have their sign extended to fill them."""
    digits = max(len(word) for _, word in data)
    if any(word.startswith("-") for _, word in data):
        return 65
    if radix == 2:
        doubtful = [(line, word) for line, word in data if len(word) < digits and word != "0"]
        doubtful *= not any(word.startswith("0") and len(word) == digits for _, word in data)
    else:
        starts = [word[:2] if len(word) == digits else "0" for _, word in data]
        doubtful = [entry for entry, start in zip(data, starts, strict=True) if start >= "8"]
        if any(start.startswith("f") for start in starts):
            doubtful = []
        elif not doubtful:  # 3fffc is −4 in 18 bits; a positive peak would come only once
            high = [start in ("1f", "3f", "7f") and start[0] == max(starts)[0] for start in starts]
            if sum(is_high for is_high, _ in itertools.groupby(high)) > 1:
                doubtful = list(itertools.compress(data, high))
    if doubtful:
        raise ValueError(
            f"line {doubtful[0][0]}: the sign of '{doubtful[0][1]:.40}' and its like depends on the word "
            "length; add a line such as 'coefficient_width = 16;'"
        )
    return min(digits * (1 if radix == 2 else 4), 64)


def _word(line: int, word: str, radix: int, bits: int, *, unsigned: bool = False) -> int:
    """The value of a binary or hexadecimal word in two's complement."""
    if not re.fullmatch(r"-?[01]{1,64}" if radix == 2 else r"-?[0-9a-fA-F]{1,16}", word):
        raise ValueError(
            f"line {line}: '{word:.40}' is not a number in radix {radix}; correct it or the radix"
        )
    value = int(word, radix)
    if value >> bits > 0:  # the sign may be extended past the word length
        value = signed(value, len(word) * (1 if radix == 2 else 4))
    if not -(1 << bits - 1) <= value < 1 << bits:
        raise ValueError(f"line {line}: '{word}' does not fit in {bits} bits; correct it or the word length")
    return value if unsigned else signed(value, bits)


def read_fcf(text: str) -> Variables | None:
    """A MATLAB .fcf file: a description in comments, then values under headings such as "Numerator:"."""
    stated = _FCF_RADIX.search(text)
    if not stated and not re.search(r"(?im)^(?:SOS Matrix|Denominator): *+$", text):
        return None
    radix = {"dec": 10, "hex": 16, "bin": 2}[stated[1].lower()] if stated else 10
    about: dict[str, str] = {}
    parts: list[tuple[str, dict[str, str], list[Line]]] = []
    for line, content in numbered(text):
        if content.startswith("%"):
            key, _, value = content[1:].partition(":")
            about = {} if "Discrete-Time" in key else about  # the next filter's description begins
            about[key.strip().lower()] = value.strip()
        elif heading := _FCF_HEADING.fullmatch(content):
            parts.append((heading[1], about, []))
        elif content.strip("-"):
            if not parts:
                parts.append(("Numerator", about, []))
            parts[-1][2].append((line, content))
    found: Variables = {}
    for name, about, lines in parts:
        if not lines:
            continue
        values = _fcf_values(name.lower(), lines, radix, about)
        sections = found.get(SECTIONS)
        if (
            name.lower() == "scale values"
            and list(found)[-1:] == [SECTIONS]
            and isinstance(sections, np.ndarray)
        ):
            for k, scale in enumerate(values.flat):  # one before each section, and one after the last
                sections[min(k, len(sections) - 1), :3] *= scale.real
        else:
            add(found, SECTIONS if name.lower() == "sos matrix" else name, values)
    return found


def _fcf_values(name: str, lines: list[Line], radix: int, about: dict[str, str]) -> Array:
    rows = [(line, joined_complex(content).split()) for line, content in lines]
    width = 6 if name == "sos matrix" else len(rows[0][1])
    kinds = ["numerator"] * 3 + ["denominator"] * 3 if name == "sos matrix" else [name] * width
    decimal = decimal_mark([(line, word) for line, words in rows for word in words])
    values = []
    for line, words in rows:
        if len(words) != width:
            raise ValueError(f"line {line} has {len(words)} value(s), not {width}; export the filter again")
        formats = (about.get(kind, about.get("arithmetic", "")) for kind in kinds)
        values.append(
            [
                finite(line, word, decimal) if radix == 10 else _fcf_word(line, word, radix, form)
                for word, form in zip(words, formats, strict=True)
            ]
        )
    key = {"sos matrix": "number of sections", "numerator": "filter length"}.get(name, "")
    promised = about.get(f"{name} length", about.get(key, ""))
    if promised.isdecimal() and int(promised[:20]) not in (len(rows), len(rows) * width):
        raise _miscounted(lines[-1][0], int(promised[:20]), len(rows))
    return np.array(values)


def _fcf_word(line: int, word: str, radix: int, form: str) -> float:
    """`form` is a fixed-point format such as "s16,15 -> [-1 1)", or the kind of arithmetic."""
    if fixed := re.match(r"([su])([1-9][0-9]?),(-?[0-9]{1,2})\b", form):
        return _word(line, word, radix, int(fixed[2]), unsigned=fixed[1] == "u") * 2.0 ** -int(fixed[3])
    bits = len(word) * (1 if radix == 2 else 4)
    if (bits, form) not in ((64, ""), (64, "double"), (32, "single")):
        raise ValueError(
            f"line {line}: '{word:.40}' is in radix {radix}, but the header does not say where its binary "
            "point is, as in '% Numerator : s16,15'; export the filter in decimal"
        )
    packed = (_word(line, word, radix, bits) % (1 << bits)).to_bytes(bits // 8)
    return float(struct.unpack(">d" if bits == 64 else ">f", packed)[0])


def _miscounted(line: int, promised: float, count: int) -> ValueError:
    return ValueError(
        f"line {line}: the values end after {count}, but the header promises {promised:.0f}; "
        "export the file again, or correct the header"
    )


def read_gnu_radio(text: str) -> Variables | None:
    """The CSV file of gr_filter_design: rows of a name and its values, of which the first is "restype"."""
    start = re.search(r'(?im)^"?restype"? *+([,;\t]) *+"?[fi]ir', text)
    if not start:
        return None
    found: Variables = {}
    promised = 0.0
    for line, content in uncommented(text):
        if not content.strip(',; \t"'):  # a spreadsheet's empty row
            continue
        try:
            name, *cells = next(csv.reader([content.rstrip(",;")], delimiter=start[1], skipinitialspace=True))
        except (csv.Error, ValueError):
            raise ValueError(f"line {line} cannot be cut into cells; save the design again") from None
        cells = [cell.strip() for cell in cells]
        if name in ("taps", "b", "a"):
            decimal = decimal_mark([(line, cell) for cell in cells])
            add(found, name, np.array([finite(line, cell, decimal) for cell in cells]))
            if name == "taps" and len(cells) < promised:  # an even count may have been made odd
                raise _miscounted(line, promised, len(cells))
        elif is_number(name):
            raise ValueError(f"line {line}: '{content:.40}' has no name; keep all the taps on one line")
        elif name == "ntaps" and cells:
            promised = finite(line, cells[0]).real
    return found


def refuse_equalizer(text: str) -> None:
    """Equalizer APO's and REW's settings hold frequencies and gains, from which taps have yet to be made."""
    if setting := re.search(r"(?m)^[ \t]*+(?:GraphicEQ *+:|Filter *+\d*+ *+: *+(?:ON|OFF) ).*", text):
        line = text.count("\n", 0, setting.start()) + 1
        raise ValueError(
            f"line {line}: '{setting[0]:.40}' is an equalizer's setting, not taps; "
            "export the filter's impulse response"
        )


def read_rew(text: str, decimal: str | None) -> Table | None:
    """REW's impulse response as text: notes, fields such as "3 // Response length", then the samples."""
    if not re.search(r"(?im)^\*? *+(?:Data start|Impulse Response data saved by)|// *+Response length", text):
        return None
    lines = numbered(text)
    marks = [k for k, content in lines if re.fullmatch(r"(?i)\*? *+Data start", content)]
    fields = [(k, match) for k, content in lines[:100] if (match := _REW_FIELD.fullmatch(content))]
    fields = [(k, match) for k, match in fields if not marks or k < marks[0]]
    end = marks[0] if marks else fields[-1][0] if fields else 0
    for line, content in lines:
        if line < end and is_number(content):
            raise ValueError(f"line {line}: '{content:.40}' stands in the header with no label; delete it")
    table = read_table("\n" * end + "\n".join(text.split("\n")[end:]), decimal)._replace(known=True)
    for _, match in fields:
        if match[2].lower() in ("length", "response length") and match[1].isdecimal():
            count = len(table.rows) if len(table.rows) > 1 else len(choose(table, None))
            if count != float(match[1]):
                raise _miscounted(lines[-1][0], float(match[1]), count)
    return table


def read_minidsp(text: str) -> Table | Variables | None:
    """miniDSP's text: "b0 = 1, b1 = ..." for taps, or "biquad1, b0 = ..., a2 = ..." for each section."""
    if not re.search(r"(?im)^[ \t]*+(?:biquad *+\d++[,\s]*+)?b0\s*+=", text):
        return None
    lines = uncommented(text)
    if any(_ASSIGNMENT.sub("", content).strip(" \t,;") for _, content in lines):
        return None
    entries = [(line, match) for line, content in lines for match in _ASSIGNMENT.finditer(content)]
    decimal = decimal_mark([(line, match[2]) for line, match in entries if match[2]])
    if all(match[1] for _, match in entries):
        if any(match[1].lower() == "a2" for _, match in entries):
            return None  # a biquad with no heading may be another program's
        return Table([(line, [match[1], match[2]]) for line, match in entries], [], decimal)
    sections: list[tuple[int, dict[str, complex]]] = []
    for line, match in entries:
        if not match[1]:
            sections.append((line, {}))
        elif not sections or match[1].lower() in sections[-1][1]:
            raise ValueError(
                f"line {line}: a section starts with no heading; put 'biquad1,' or the like above"
            )
        else:
            sections[-1][1][match[1].lower()] = finite(line, match[2], decimal)
    for line, section in sections:
        if section.pop("a0", 1) != 1 or sorted(section) != ["a1", "a2", "b0", "b1", "b2"]:
            raise ValueError(f"line {line}: this biquad must give b0, b1, b2, a1 and a2, and nothing else")
    # miniDSP adds its feedback terms, where SciPy subtracts them.
    return {SECTIONS: np.array([[s["b0"], s["b1"], s["b2"], 1, -s["a1"], -s["a2"]] for _, s in sections])}
