"""From the text of a coefficient file to a table of cells."""

from __future__ import annotations

import csv
import itertools
import re
from typing import NamedTuple

from flow.io._numbers import commas_separate, decimal_mark, is_number, number

MAX_VALUES = 1 << 20

Line = tuple[int, str]
"""A line's number in the file, and its text."""

_LOOK_ALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("“”", '"')
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
)
# Spreadsheet errors such as #N/A and percentages only look like comments.
_COMMENT = re.compile(r"#(?![A-Z/0]{3,12}[!?]|N/A|NV\b)|//|^%|(?<![\d.])%(?= *+[^\s,;])|^!|^```")
_OPENING = re.compile(r"(?:[A-Za-z_][^=]{0,80}=\s*+)?(?:[A-Za-z_.]++\(\s*+)?(\[|\{|\((?![^(),]*+\)))")
_CLOSING = re.compile(r"[\]})](?:, ?dtype=[\w.]++)?\)?\.?'?;?$")
_CONSOLE = re.compile(r"Columns? \d+(?: (?:through|and) \d+)?:?")
_MISSING = re.compile(r"#.*|n/?a|null|none|[-?]|[^a-z]*+[a-z]?[^a-z]*+(?<=\d)|[-+.]?\d[^a-z]*+[a-z]?", re.I)


class Table(NamedTuple):
    """Rows of cells with their line numbers, the column headings if any, and the decimal mark."""

    rows: list[tuple[int, list[str]]]
    headings: list[str]
    decimal: str


def read_table(text: str, decimal: str | None) -> Table:
    """Drop comments and titles, find the separator, and cut the rest into cells."""
    lines, remark = _lines(text)
    start = next((k for k, (_, line) in enumerate(lines) if _OPENING.match(line)), None)
    if start is not None and _CLOSING.search(lines[-1][1]) and not any(_values(x) for _, x in lines[:start]):
        lines, decimal = _unbracketed(lines[start:]), decimal or "."
    lines = _unwrapped(lines)
    start = _first_row(lines)
    heading, body = lines[start - 1][1] if start else remark, lines[start:]
    separator = _separator(body, heading if start else "", decimal)
    rows = [(line, _cells(content, separator)) for line, content in body]
    numeric = [(line, cell) for line, cells in rows for cell in cells if "," in cell or "." in cell]
    decimal = decimal or decimal_mark([(line, cell) for line, cell in numeric if is_number(cell)])
    headings = _cells(heading, separator)
    if separator == " " and len(rows[0][1]) == 1:
        headings = [heading.strip('" ')]
    return Table(rows, headings, decimal)


def _lines(text: str) -> tuple[list[Line], str]:
    """The lines that hold something, and the last comment above them, where NumPy puts headings."""
    if "\0" in text:
        raise ValueError("it is binary, but not a .npy, .npz or .mat file; save the taps as text")
    if max(map(text.count, "\n\r,;")) > 2 * MAX_VALUES or len(text.split(None, MAX_VALUES)) > MAX_VALUES:
        raise ValueError(f"it holds more than {MAX_VALUES:,} values, the limit for text; save it as .npy")
    text = re.sub(r"(?<![\d.,])(\d{1,3})[\xa0\u202f](?=\d{3},\d)", r"\1", text)  # 1 234,5
    text = re.sub(r"(?s)/\*.*?(\*/|\Z)", _blank_comment, text.translate(_LOOK_ALIKES))
    lines: list[Line] = []
    remark = ""
    for k, line in enumerate(re.split(r"\r*\n|\r", re.sub(r"\r{3,}", "\r", text)), 1):
        line = line.strip(" ").removeprefix('"') if line.lstrip().startswith('"#') else line.strip(" ")
        if comment := _COMMENT.search(line):
            line, remark = line[: comment.start()], remark if lines else line[comment.end() :].strip()
        if line.strip(' \t\f,;"') and not re.fullmatch(r"[-=_+| \t]{3,}|sep=.[,;]*", line):
            # MATLAB writes "1 + 2i".
            lines.append(
                (k, re.sub(r"(?<=[\d.]) ++([-+]) ++(?=[\d.,]++(?:[eE][-+]?\d++)?[ij])", r"\1", line))
            )
    if not lines:
        raise ValueError("it holds no numbers")
    return lines, remark


def _blank_comment(match: re.Match[str]) -> str:
    return " " + "\n" * match[0].count("\n") if match[1] else match[0]


def _unbracketed(lines: list[Line]) -> list[Line]:
    """The inside of `h = [...];`, `array([...])` or `{...}`, one row of the array to a line."""
    first = lines[0][0]
    text = "\n".join(line.strip() for _, line in lines)
    opening, closing = _OPENING.match(text), _CLOSING.search(text)
    assert opening and closing
    text = text[opening.end() : closing.start()].strip()
    if re.search(r"\.\.\.(?!\n)|…", text):
        raise ValueError(f"line {first}: '...' stands for values that were left out; save the whole array")
    text = text.replace("...\n", " ")
    if "j" in text and not re.search(
        r"(?:^|[\s,\[])[-+]?[\d.]++(?:e[-+]?\d++)?j", re.sub(r" ++(?=[-+])", "", text)
    ):
        text = re.sub(r"(?<=[\d.]) ++(?=[-+][\d.]++(?:e[-+]?\d++)?j)", "", text)  # NumPy pads "1. +2.j"
    if text.startswith("[") and text.endswith("]"):
        rows = [row.replace("\n", " ") for row in re.split(r"\][\s,]*+\[", text[1:-1])]
    else:
        rows = re.split(r"[;\n]", text.replace(",\n", ", "))
        sizes = [len(row.split()) for row in rows]
        if ";" not in text and len(set(sizes[:-1])) == 1 and sizes[-1] < sizes[0]:
            rows = [" ".join(rows)]  # NumPy wraps a long row
    if any("[" in row or "]" in row for row in rows):
        raise ValueError(f"line {first}: it holds several arrays; keep one to a file")
    found = [(first, row.replace(",", " ").strip()) for row in rows if row.strip(", ")]
    if not found or not is_number(found[0][1].split()[0]):
        raise ValueError(f"line {first}: its brackets do not start with a number")
    return found


def _unwrapped(lines: list[Line]) -> list[Line]:
    """Join a row that MATLAB's console, or a list with commas at the line ends, spreads over lines."""
    for line, text in lines:
        if text.rstrip().endswith("*") and is_number(text.strip("* \t")):
            raise ValueError(
                f"line {line}: '{text:.40}' scales a rounded display; save with writematrix instead"
            )
    start = next((k for k, (_, text) in enumerate(lines) if _CONSOLE.fullmatch(text.strip())), None)
    if start is None:
        start = next((k for k, (_, text) in enumerate(lines) if _values(text)), len(lines))
        body = [text.rstrip() for _, text in lines[start:]]
        if len(body) < 2 or not all(text.endswith(",") and "." in text for text in body[:-1]):
            return lines
        if body[-1].count(",") >= body[0].count(","):  # a spreadsheet's empty last column
            return lines
    pieces = [text for _, text in lines[start:] if not _CONSOLE.fullmatch(text.strip())]
    return [*lines[:start], (lines[start][0], " ".join(pieces))]


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;|"=:]+', text)


def _values(text: str) -> bool:
    return all(map(is_number, _words(text)))


def _first_row(lines: list[Line]) -> int:
    """Where the numbers start, below any titles and headings."""

    def shape(text: str) -> list[bool]:
        return [kind for kind, _ in itertools.groupby(map(is_number, _words(text)))]

    start = next((k for k, (_, text) in enumerate(lines) if shape(text) == [True]), None)
    if start is None:  # rows with labels, such as "h0, 0.5"
        start, last = len(lines) - 1, shape(lines[-1][1])
        if True not in last:
            raise ValueError(f"line {lines[-1][0]}: '{lines[-1][1]:.40}' is not a number")
        while start and True in shape(lines[start - 1][1]) and len(shape(lines[start - 1][1])) >= len(last):
            start -= 1
    elif start + 1 < len(lines) and re.fullmatch(r'(?:"")?[,;\t]0(?:[,;\t]\d+)*', lines[start][1]):
        return start + 1 if lines[start + 1][1].startswith("0") else start  # pandas numbers its columns
    while start and _spoiled_row(lines[start - 1][1]):
        start -= 1
    return start


def _spoiled_row(text: str) -> bool:
    """Whether a line above the numbers is a row with a slip or a remark in it, rather than a heading."""
    words, cells = _words(text), re.split("[,;\t]", text)
    return (
        all(is_number(word) or _damaged(word) for word in words)
        or (len(cells) > 1 and is_number(cells[0].strip('" ')))
        or bool(re.match(r'"?(?:[^\W\d]++ )?[-+]?(?:0[.,]\d++|\d++[.,]\d{3,}+)(?![.,]\d)', text))
    )


def _damaged(word: str) -> bool:
    """Whether a word is more like a mistyped or missing value than a name such as "h0" or a date."""
    name = re.fullmatch(r"[^\W\d]\w*+(?:[\[(]\w*+[\])])?|\d++[-/.]\d++[-/.]\d++", word)
    return bool(_MISSING.fullmatch(word)) and (not name or word.lower() in ("na", "null", "none"))


def _separator(body: list[Line], heading: str, decimal: str | None) -> str:
    bare = [(line, re.sub(r'"[^"]*+"', "0.0", text)) for line, text in body]
    for mark in ";|\t":
        if any(mark in text.strip().rstrip(";") for _, text in bare):
            return "," if mark == "\t" and any(",\t" in text for _, text in bare) else mark
    bare = [(line, text.strip().rstrip(";")) for line, text in bare]
    if any("," in text for _, text in bare):
        if decimal is None:
            return "," if commas_separate(bare, "," in heading) else " "
        if decimal == "." or any('"' in text for _, text in body):
            return ","
    return " "


def _cells(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = re.sub(r"\s+", " ", re.sub(r"[=:]|,(?=\s|$)", " ", text)).strip().rstrip("; ")
    elif separator != ";":
        text = text.rstrip("; ")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"'{text:.40}' cannot be cut into cells: {error}") from None
    cells = [cell.strip().strip("'") for cell in cells]
    if separator != " " and any(" " in cell for cell in cells):  # spaces may separate too, as in "1 2,\t3"
        split = [
            cell.split() if all(number(x) is not None for x in cell.split()) else [cell] for cell in cells
        ]
        if not any(re.search(r"^[-+]?\d{1,3} \d{3}\b", cell) for cell in cells):
            cells = [piece for pieces in split for piece in pieces or [""]]
    return cells
