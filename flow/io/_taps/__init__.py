"""`read_taps`: one filter's coefficients from whatever file they were saved in.

A format is recognized first and then parsed by its own rules, into named arrays or a table of cells.
Text in no known format must be a plain table, in which every number is accounted for.
"""

from __future__ import annotations

from numbers import Integral
from pathlib import Path
from typing import NamedTuple

from blocks.model import Array, coefficients
from flow._files import PathLike, decode_text, read_bytes
from flow.io._binary import read_npy
from flow.io._taps import binary, designers, documents, kinds, matlab, octave, source
from flow.io._taps.columns import choose, matrix
from flow.io._taps.lines import tidy, without_prompts
from flow.io._taps.tables import Table, read_table
from flow.io._taps.variables import Variables, select

MAX_FILE_BYTES = 1 << 25

# Each returns None for text that is not in its format.
_TEXT_FORMATS = (
    octave.read,
    designers.read_coe,
    designers.read_fcf,
    designers.read_gnu_radio,
    designers.read_minidsp,
    documents.read_json,
)


class _Request(NamedTuple):
    """Which of a file's numbers the caller asked for."""

    column: str | int | None
    variable: str | None
    table: bool

    def pick(self, found: Table | Variables) -> Array:
        if not isinstance(found, Table):
            return select(found, self.variable, self.column, self.table)
        if self.variable is not None:
            raise ValueError("it is a table with no variables; use column= instead of variable=")
        return matrix(found) if self.table else choose(found, self.column)


def read_taps(
    path: PathLike,
    *,
    column: str | int | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    table: bool = False,
) -> Array:
    """Read one filter's coefficients from a table, source code, or the file of a design tool.

    The formats are text and CSV, .xlsx, C and other source code, JSON, .npy, .npz, MAT-files, Octave text,
    Xilinx .coe, MATLAB .fcf, the files of GNU Radio, REW and miniDSP, and WAV impulse responses.
    What could be read in two ways is refused, with the argument that settles it.

    Parameters
    ----------
    path : str or path
        The file. Its format is known by its contents.
    column : str or int, optional
        Which column of a table or channel of a WAV file to take: its heading, or its position from 0.
    variable : str, optional
        Which array or sheet to take, if the file holds several: "h", "design.h" or "filters{2}".
    decimal : {".", ","}, optional
        The decimal mark, for a text file such as "1,5" that does not show it.
    table : bool
        Return all the rows and columns instead, as for second-order sections or a filter per row.

    Returns
    -------
    array of shape (taps,), or (rows, columns)
        float64, or complex128 if the values are written as complex.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the file, line and cause.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if isinstance(column, bool) or not isinstance(column, str | Integral | None):
        raise TypeError(f"column must be a heading or a position, not {column!r}")
    if table and column is not None:
        raise ValueError("give column= or table=True, not both")
    try:
        data, suffix = read_bytes(path, MAX_FILE_BYTES), Path(path).suffix.lower()
        request = _Request(column, variable, table)
        if documents.is_workbook(data, suffix):
            if variable is None and isinstance(column, str) and column in documents.sheet_names(data):
                variable, column = str(column), None
            sheet = read_table(tidy(documents.sheet_text(data, variable)), decimal)
            array = _Request(column, None, table).pick(sheet)
        elif (arrays := _binary(data, suffix, variable)) is not None:
            array = request.pick(arrays)
        else:
            # Only headings and comments differ between code pages; digits and signs do not.
            array = _from_text(tidy(decode_text(data, "cp1252")), suffix, decimal, request)
        return coefficients(array, "taps", (array.ndim,)).copy()
    except ValueError as error:
        raise ValueError(f"cannot read taps from {path}: {error}") from None


def _binary(data: bytes, suffix: str, variable: str | None) -> Variables | None:
    """The arrays in a binary file, known by its first bytes where it has a signature; None for text."""
    if data.startswith(b"PK\x03\x04"):
        return binary.read_npz(data, variable)
    if data.startswith((b"Octave-1-", b"\x89HDF")):
        raise ValueError("it is in Octave's binary format or plain HDF5; save it with '-v7' or '-text'")
    if matlab.is_mat(data, suffix):
        return matlab.read(data)
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        return {"": read_npy(data)}
    if binary.is_audio(data):
        return {"": binary.read_audio(data)}
    if suffix == ".bin" and not binary.is_text(data):
        return {"": binary.read_singles(data)}
    kinds.refuse_binary(data)
    return None


def _from_text(text: str, suffix: str, decimal: str | None, request: _Request) -> Array:
    designers.refuse_equalizer(text)
    for read in _TEXT_FORMATS:
        if (found := read(text)) is not None:
            return request.pick(found)
    text, whole = without_prompts(text), request.table or request.column is not None
    name = request.variable or (request.column if isinstance(request.column, str) else None)
    if found := designers.read_rew(text, decimal) or source.read(text, decimal, whole, name):
        return request.pick(found)
    try:
        array = request.pick(read_table(text, decimal))
    except ValueError:
        if request.column is None and decimal != "," and (body := source.read_body(text, suffix)):
            return request.pick(body)
        kinds.refuse_text(text)
        raise
    if array.size == 1:  # "return 0;" would pass for a labeled tap
        kinds.refuse_text(text)
    return array
