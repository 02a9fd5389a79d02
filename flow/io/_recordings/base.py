"""What every format has in common."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, whole

_PIECE = 1 << 20  # values read at a time, so that a false length in a header allocates nothing


@dataclass(frozen=True)
class Layout:
    """What a recording holds. Its samples are arrays of shape (frames, *shape). None means unknown.

    Attributes
    ----------
    shape : tuple of int
        The shape of one frame: () for one channel, (2,) for stereo.
    complex, single : bool
        Whether the samples are complex, and whether they are in single precision.
    rate : Fraction or None
        The sample rate in hertz. Any positive number may be given.
    frames : int or None
        The length that is expected.
    encoding : str or None
        How samples are stored: a soundfile subtype such as "PCM_24", or a SigMF type such as "ci16_le".
    frequency : float or None
        The radio frequency at 0 Hz, if it is the same throughout.
    iq : bool
        Whether an audio file holds each complex channel as a pair of channels, I and then Q.
    speakers : tuple of str
        The loudspeaker of each channel, such as "FL" or "LFE". Empty for plain mono and stereo.
    tags : mapping of str to str
        An audio file's "title", "artist" and so on.
    sigmf : mapping
        SigMF's "global", "captures" and "annotations", without the fields that describe storage.
    extras : tuple of str
        The names of whatever else the file held, such as cover art. No writer keeps these.
    """

    shape: tuple[int, ...] = ()
    complex: bool = False
    single: bool = False
    _: KW_ONLY
    rate: Fraction | None = None
    frames: int | None = None
    encoding: str | None = None
    frequency: float | None = None
    iq: bool = False
    speakers: tuple[str, ...] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    sigmf: Mapping[str, Any] = field(default_factory=dict)
    extras: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(self.shape))
        if self.rate is not None:
            if not 0 < self.rate < math.inf:
                raise ValueError(f"a sample rate must be a positive number of hertz, not {self.rate!r}")
            object.__setattr__(self, "rate", Fraction(str(self.rate)))

    @property
    def columns(self) -> int:
        """The number of values in a frame."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[np.inexact]:
        """The type of the samples in memory."""
        return np.dtype(("dD", "fF")[self.single][self.complex])


def channel_shape(channels: int) -> tuple[int, ...]:
    """The shape of a frame of this many channels."""
    return (channels,) if channels > 1 else ()


class Reader:
    """A recording being read, from `open_recording`. Close it, or use it in a `with` statement.

    Attributes
    ----------
    name : str
    layout : Layout
    position : int
        The number of frames read so far.
    paths : list of Path
        The files that it reads.
    warnings : list of str
        What is wrong with the recording. Some faults show only when the end has been read.
    """

    _unscaled: np.dtype[Any] | None = None
    """The type of the file's integers, if they keep their values and are not scaled to ±1."""

    def __init__(self, name: str, layout: Layout) -> None:
        self.name, self.layout, self.position = name, layout, 0
        self.paths: list[Path] = []
        self.warnings: list[str] = []
        self._stored = layout  # `layout` is what the caller gets, which may be paired into I and Q
        self._files = ExitStack()
        self._ended = self._damaged = self._closed = False

    def read(self, frames: int | None = None) -> Array:
        """The next `frames` frames, or fewer at the end. By default, all that are left."""
        if self._closed:
            raise ValueError(f"{self.name} has been closed")
        left = math.inf if frames is None else whole(frames, "frames", 0, 1 << 62)
        pieces = []
        while left and not self._ended:
            pieces.append(self._piece(int(min(left, max(1, _PIECE // self.layout.columns)))))
            left -= len(pieces[-1])
        if not pieces:
            return np.zeros((0, *self.layout.shape), self.layout.dtype)
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return samples if samples.flags.writeable else samples.copy()

    def chunks(self, frames: int = 65536) -> Iterator[Array]:
        """The rest of the recording in arrays of `frames` frames. The last may be shorter."""
        frames = whole(frames, "frames", 1, 1 << 62)
        while len(samples := self.read(frames)):
            yield samples

    def close(self) -> None:
        """Close its files."""
        self._closed = True
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def _piece(self, frames: int) -> Array:
        values, dtype = self._read(frames), self.layout.dtype
        with np.errstate(over="ignore", invalid="ignore"):
            if self.layout.complex and values.dtype.kind != "c":
                values = np.ascontiguousarray(values, "df"[self.layout.single]).reshape(-1).view(dtype)
            samples = values.astype(dtype, copy=False).reshape(-1, *self.layout.shape)
        self.position += len(samples)
        if len(samples) < frames:
            self._ended = True
            self._finish()
            if not self.position:
                self._warn("holds no samples")
        return samples

    def _read(self, frames: int) -> Array:
        """The values of the next frames, fewer only at the end. Complex ones may come as real pairs."""
        raise NotImplementedError

    def _finish(self) -> None:
        if self.layout.frames is not None and self.position < self.layout.frames:
            self._truncated(f"it has {self.position:,} of the {self.layout.frames:,} frames that it declares")

    def _truncated(self, evidence: str) -> None:
        if not self._damaged:  # one fault shows in several ways
            self._damaged = True
            self._warn(f"is truncated or damaged: {evidence}")

    def _warn(self, predicate: str) -> None:
        self.warnings.append(f"{self.name} {predicate}")
        warnings.warn(self.warnings[-1], stacklevel=2)


class Writer:
    """A recording being written, from `create_recording` or `Outputs.open`.

    Attributes
    ----------
    name : str
    layout : Layout
        What the file holds, with the rate and the encoding as they are stored.
    frames : int
        The number of frames written so far.
    clipped, not_finite : int
        How many values were limited to full scale, and how many were NaN or infinite.
    dropped : list of str
        The metadata that the file does not keep. It is complete once the file is.
    """

    _bare = False
    """Whether the format is only samples, so that nobody expects it to keep metadata."""

    def __init__(self, name: str, layout: Layout) -> None:
        self.name, self.layout = name, layout
        self.frames = self.clipped = self.not_finite = 0
        self._peak = 0.0  # of the clipped values
        self._notes: list[str] = []
        self._dropped = {
            "speakers": f"the speaker layout ({' '.join(layout.speakers)})" * bool(layout.speakers),
            "tags": tag_names(layout.tags),
            "frequency": "the center frequency" * (layout.frequency is not None),
            "sigmf": "the SigMF metadata" * bool(layout.sigmf),
            "extras": ", ".join(layout.extras),
        }

    def write(self, samples: ArrayLike) -> None:
        """Append `samples`, an array of shape (frames, *layout.shape). Full scale is ±1."""
        values, layout = np.asarray(samples), self.layout
        if not values.ndim or math.prod(values.shape[1:]) != layout.columns:
            raise ValueError(
                f"{self.name} takes frames of shape {layout.shape}, with time on axis 0, "
                f"not an array of shape {values.shape}"
            )
        if values.dtype.kind not in "biuf" + "c" * layout.complex:
            hint = "; give its Layout complex=True" * (values.dtype.kind == "c")
            raise ValueError(f"{self.name} cannot hold {values.dtype} samples{hint}")
        if len(values):
            self._write(values.reshape(len(values), -1))
            self.frames += len(values)

    @property
    def dropped(self) -> list[str]:
        """The metadata that the file does not keep, in words."""
        return [what for what in self._dropped.values() if what]

    @property
    def warnings(self) -> list[str]:
        """What the file could not hold as it was given."""
        found = list(self._notes)
        if self.clipped:
            found.append(
                f"{self.clipped:,} samples were clipped in {self.name} "
                f"(peak {self._peak:.4g} of full scale); "
                "lower the gain, or choose a floating-point encoding"
            )
        if self.not_finite:
            found.append(f"{self.not_finite:,} samples for {self.name} are NaN or infinite")
        if self.dropped and not self._bare:
            found.append(f"{self.name} does not keep {'; '.join(self.dropped)}")
        return found

    def _write(self, columns: Array) -> None:
        raise NotImplementedError

    def _finish(self) -> None:
        """Complete the file."""

    def _floats(self, values: Array, dtype: np.dtype[np.generic] | type) -> Array:
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(values, dtype)
        self.not_finite += values.size - int(np.count_nonzero(np.isfinite(values)))
        return values

    def _limited(self, values: Array, low: float, high: float, full_scale: float = 1.0) -> Array:
        if low <= values.min() and values.max() <= high:
            return values
        finite = np.isfinite(values)
        over = finite & ((values < low) | (values > high))
        self.not_finite += values.size - int(np.count_nonzero(finite))
        self.clipped += int(np.count_nonzero(over))
        self._peak = max(self._peak, float(np.abs(values[over]).max(initial=0)) / full_scale)
        return np.asarray(np.clip(np.nan_to_num(values), low, high))

    def _integers(self, values: Array, bits: int, offset: float = 0.0) -> Array:
        """Signed `bits`-bit words, as floats. Full scale is 2^(bits − 1), as when reading."""
        scale = 2.0 ** (bits - 1)
        with np.errstate(over="ignore"):
            return self._limited(np.rint(values * np.float64(scale) + offset), -scale, scale - 1, scale)


def tag_names(tags: Mapping[str, str]) -> str:
    """These tags in a message, or "" if there are none."""
    return f"the tag{'s' * (len(tags) > 1)} {', '.join(tags):.200}" if tags else ""


def in_pairs(columns: Array) -> Array:
    """Each column as two real ones, I and Q."""
    values = np.ascontiguousarray(columns, np.result_type(columns, np.complex64))
    return values.view(values.real.dtype)
