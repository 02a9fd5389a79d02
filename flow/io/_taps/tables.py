"""From text in no tool's format to a table of cells."""

from __future__ import annotations

import csv
import itertools
import re
from typing import NamedTuple

from flow.io._taps.lines import (
    Line,
    joined_complex,
    only_numbers,
    split_comment,
    without_block_comments,
    words,
)
from flow.io._taps.names import indexed, names_setting, names_taps
from flow.io._taps.numbers import commas_separate, decimal_mark, is_number, not_a_number, number

_CONSOLE = re.compile(r"Columns? \d+(?: (?:through|and) \d+)?:?")
_PANDAS_FOOTER = re.compile(r"(?:Name: .*, )?(?:Length: \d+, )?dtype: \w+|\[\d+ rows x \d+ columns\]")
_LABELED = re.compile(r'"?([^\W\d][^=:,;\t]{0,80}?)"?(?: *+[=:,;\t]++\s*+| ++)[\[{("]?([-+]?\.?\d.*)')
_MISSING = re.compile(r"#.*|n/?a|null|none|[-?]|[^a-z]*+[a-z]?[^a-z]*+(?<=\d)|[-+.]?\d[^a-z]*+[a-z]?", re.I)


class Table(NamedTuple):
    """Rows of cells with their line numbers, the column headings if any, and the decimal mark.

    `known` says that the file's format vouches for every value.
    """

    rows: list[tuple[int, list[str]]]
    headings: list[str]
    decimal: str
    known: bool = False


def read_table(text: str, decimal: str | None) -> Table:
    """Drop comments and titles, find the separator, and cut the rest into cells."""
    lines, remark = _lines(text)
    lines = _unwrapped(lines)
    start = _first_row(lines)
    heading, body = lines[start - 1][1] if start else remark, lines[start:]
    _check_titles(lines[:start], body)
    separator = _separator(body, heading if start else "", decimal)
    rows = [(line, _cells(content, separator)) for line, content in body]
    numeric = [(line, cell) for line, cells in rows for cell in cells if "," in cell or "." in cell]
    decimal = decimal or decimal_mark([(line, cell) for line, cell in numeric if is_number(cell)])
    headings = _cells(heading.removeprefix("* "), separator)  # REW marks its headings with a star
    if separator == " " and len(rows[0][1]) == 1:
        headings = [heading.strip('" ')]
    _check_radix(rows, text[:2000])
    return Table(rows, headings, decimal)


def _lines(text: str) -> tuple[list[Line], str]:
    """The lines that hold something, and the last comment above them, where NumPy puts headings."""
    lines: list[Line] = []
    remark = ""
    for k, line in enumerate(without_block_comments(text).split("\n"), 1):
        line = line.strip(" ").removeprefix('"') if line.lstrip().startswith('"#') else line.strip(" ")
        line, comment = split_comment(line)
        if comment is not None and not lines:
            remark = comment
        if comment and len(comment) > 1 and names_setting(comment) and is_number(line.strip(" \t,;")):
            raise ValueError(f"line {k}: its comment says that this is no tap; put # before the number")
        if line.strip(' \t\f,;"') and not re.fullmatch(r"[-=_+| \t]{3,}|sep=.[,;]*", line):
            lines.append((k, joined_complex(line)))
    if lines and _PANDAS_FOOTER.fullmatch(lines[-1][1].strip()):
        lines.pop()
    if not lines:
        raise ValueError("it holds no numbers")
    return lines, remark


def _unwrapped(lines: list[Line]) -> list[Line]:
    """Join a row that MATLAB's console, or a list with commas at the line ends, spreads over lines."""
    for line, text in lines:
        if text.rstrip().endswith("*") and is_number(text.strip("* \t")):
            raise ValueError(
                f"line {line}: '{text:.40}' scales a rounded display; save with writematrix instead"
            )
    start = next((k for k, (_, text) in enumerate(lines) if _CONSOLE.fullmatch(text.strip())), None)
    if start is not None:
        return [*lines[:start], *_side_by_side(lines[start:])]
    start = next((k for k, (_, text) in enumerate(lines) if only_numbers(text)), len(lines))
    body = [text.rstrip() for _, text in lines[start:]]
    if len(body) < 2 or not all(text.endswith(",") and "." in text for text in body[:-1]):
        return lines
    if body[-1].count(",") >= body[0].count(","):  # a spreadsheet's empty last column
        return lines
    return [*lines[:start], (lines[start][0], " ".join(body))]


def _side_by_side(lines: list[Line]) -> list[Line]:
    """The rows of a matrix that the console shows in blocks, each under "Columns 1 through 6"."""
    blocks: list[list[Line]] = []
    shown = 0
    for line, text in lines:
        if _CONSOLE.fullmatch(text.strip()):
            span = [float(column) for column in re.findall(r"\d+", text)]
            if span[0] != shown + 1:
                raise ValueError(f"line {line}: column {shown + 1} should come next; copy the whole display")
            blocks.append([])
            shown = int(min(span[-1], 1e9))
        else:
            blocks[-1].append((line, text))
    if not blocks[0] or any(len(block) != len(blocks[0]) for block in blocks):
        raise ValueError(f"line {lines[-1][0]}: its blocks of columns differ in height; copy one whole array")
    return [(row[0][0], " ".join(text for _, text in row)) for row in zip(*blocks, strict=True)]


def _first_row(lines: list[Line]) -> int:
    """Where the numbers start, below any titles and headings."""

    def shape(text: str) -> list[bool]:
        return [kind for kind, _ in itertools.groupby(map(is_number, words(text)))]

    start = next((k for k, (_, text) in enumerate(lines) if shape(text) == [True]), None)
    if start is None:  # rows with labels, such as "h0, 0.5"
        start, last = len(lines) - 1, shape(lines[-1][1])
        if True not in last:
            raise not_a_number(*lines[-1])
        while start and True in shape(lines[start - 1][1]) and len(shape(lines[start - 1][1])) >= len(last):
            start -= 1
        while start < len(lines) - 1 and _is_setting(lines[start][1]):
            start += 1
        if start and _is_setting(lines[start - 1][1]):
            return start
    elif (below := [text for _, text in lines[start + 1 :]]) and _numbers_columns(lines[start][1], below):
        return start + 1
    while start and _spoiled_row(lines[start - 1][1]):
        start -= 1
    return start


def _is_setting(text: str) -> bool:
    """Whether the line is like "fs = 48000"."""
    match = _LABELED.fullmatch(text)
    return bool(
        match
        and names_setting(match[1])
        and len(re.split(r"[\s;]+|, |,(?=.*[.,])", match[2].strip(" ,;"))) == 1
    )


def _numbers_columns(first: str, below: list[str]) -> bool:
    """Whether the first line of numbers is 0, 1, 2, ... as pandas heads columns that have no names."""
    heads = words(first)
    if heads != [str(k) for k in range(len(heads))]:
        return False
    if re.match(r'(?:"")?[,;\t]', first):  # an index column has no heading
        return bool(re.match(r'"?\w[\w ]*+"?[,;\t]', below[0]))
    cells = [words(text) for text in below]
    if "," not in below[0] and all(
        row[:1] == [str(k)] and len(row) == len(heads) + 1 for k, row in enumerate(cells)
    ):
        return True  # printed, with its index
    # pandas writes a point in every float, where other programs would write a first tap of zero as "0".
    floats = all(re.search("[.e]", cell) for row in cells for cell in row)
    if len(heads) == 1:
        return (floats and ["0.0"] in cells) or ("(" in below[0] and all("j" in text for text in below))
    return floats and len(heads) + len(below) > 3


def _check_titles(titles: list[Line], body: list[Line]) -> None:
    """Refuse a line above the table that holds taps, such as "h = 1, 2,", rather than describing them."""
    for line, text in titles:
        match = _LABELED.fullmatch(text.strip())
        if not match or names_setting(match[1]):
            continue
        label, values = match[1], words(re.sub(r"[\]})]", " ", match[2]))
        if not all(map(is_number, values)) or re.fullmatch(r"\d\d?:\d\d(?::\d\d)?", match[2]):
            continue
        if names_taps(label) or (indexed(label) and len(label) < 6):
            count = sum(len(words(content)) for _, content in body)
            suspect = len(label) < 4 or values not in ([str(len(body))], [str(count)])  # "Taps: 31"
        else:
            suspect = len(values) > 2 or bool(re.search(r"=[^,]*+, *+$", text))
            suspect |= line == titles[-1][0] and _continues(text, values, body)
        if suspect:
            raise ValueError(
                f"line {line}: '{text:.40}' may hold taps, but is not laid out like the lines below; "
                "make it so, or put # before it"
            )
    for line, text in titles[-1:]:  # "FFFC" is no heading for "0056"
        heads, below = words(text), [word for _, content in body[:50] for word in words(content)]
        same = len({len(word) for word in heads + below}) == 1 and len(heads[0] if heads else "") > 1
        if same and re.fullmatch("(?i)[c-f][0-9a-f]+", "".join(heads + below)):
            raise _unknown_radix(line, heads[0])


def _continues(title: str, values: list[str], body: list[Line]) -> bool:
    """Whether the numbers after an unknown label, as in "data: -4", could be the first of those below."""
    below = [word for _, text in body for word in words(text)]
    if not re.search(r"[=:]|\s-\d", title) or len(values) != len(words(body[0][1])):
        return False
    if values == [str(len(below))]:
        return False
    whole_above, whole_below = (
        all(re.fullmatch(r"[-+]?\d+", word) for word in group) for group in (values, below)
    )
    sizes = [[abs(number(word) or 0) for word in group] for group in (values, below)]
    return (whole_above == whole_below or not any(sizes[0])) and max(sizes[0]) <= 2 * max(sizes[1])


def _check_radix(rows: list[tuple[int, list[str]]], head: str) -> None:
    """Refuse words of one length that are more likely binary or hexadecimal than decimal."""
    cells = [cell for _, row in rows for cell in row if cell]
    if len(cells) < 2 or not all(len(cell) == len(cells[0]) > 1 and cell.isalnum() for cell in cells):
        return
    padded, digits = any(cell[0] == "0" for cell in cells), "".join(cells)
    if (
        (set(digits) == {"0", "1"} and len(cells[0]) >= (4 if padded else 8))
        or (padded and re.fullmatch(r"(?i)[0-9a-f]*+", digits) and not digits.isdecimal())
        or (padded and re.search(r"(?i)\b(?:hex|hexadecimal|binary)\b", head))
    ):
        raise _unknown_radix(rows[0][0], cells[0])


def _unknown_radix(line: int, word: str) -> ValueError:
    return ValueError(
        f"line {line}: '{word:.40}' and the words below look binary or hexadecimal; write them in decimal, "
        "or as a .coe file that gives the radix"
    )


def _spoiled_row(text: str) -> bool:
    """Whether a line above the numbers is a row with a slip or a remark in it, rather than a heading."""
    parts, cells = words(text), re.split("[,;\t]", text)
    return (
        all(is_number(word) or _damaged(word) for word in parts)
        or (
            len(parts) > 2
            and is_number(parts[0])
            and is_number(parts[1])
            and not re.match(r"\d+[:,]\d\d\b", text)
        )
        or (len(cells) > 1 and is_number(cells[0].strip('" ')))
        or bool(re.match(r'"?(?:[^\W\d]++ )?[-+]?(?:0[.,]\d++|\d++[.,]\d{3,}+)(?![.,]\d)', text))
    )


def _damaged(word: str) -> bool:
    """Whether a word is more like a mistyped or missing value than a name such as "h0" or a date."""
    name = re.fullmatch(r"[^\W\d]\w*+(?:[\[(]\w*+[\])])?|\d++[-/.]\d++[-/.]\d++", word)
    return bool(_MISSING.fullmatch(word)) and (not name or word.lower() in ("na", "null", "none"))


def _separator(body: list[Line], heading: str, decimal: str | None) -> str:
    bare = [(line, re.sub(r'"[^"]*+"', "0.0", text)) for line, text in body]
    for mark in ";\t":  # the last column may be empty
        if mark in heading.strip(" " + mark) and all(text.rstrip(" ").endswith(mark) for _, text in bare):
            return mark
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
    if cells and (named := re.fullmatch(r"([^\W\d][^=:]*+)[=:] *+(.+)", cells[0])) and only_numbers(named[2]):
        cells[:1] = named[1].strip(), named[2]  # "taps: 1, 2, 1"
    if separator != " " and any(" " in cell for cell in cells):  # spaces may separate too, as in "1 2,\t3"
        split = [
            cell.split() if all(number(x) is not None for x in cell.split()) else [cell] for cell in cells
        ]
        rows = separator == ";" and sum(len(pieces) > 1 for pieces in split) > 1  # "1 2; 3 4" is a matrix
        if not rows and not any(re.search(r"^[-+]?\d{1,3} \d{3}\b", cell) for cell in cells):
            cells = [piece for pieces in split for piece in pieces or [""]]
    return cells
