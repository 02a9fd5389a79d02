"""What lies beyond the ends of a record, in each of PyWavelets' modes."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from blocks.model import Array

MODES = (
    "zero",
    "constant",
    "symmetric",
    "reflect",
    "periodic",
    "smooth",
    "antisymmetric",
    "antireflect",
    "periodization",
)
_NUMPY_NAMES = {"edge": "constant", "wrap": "periodic"}  # as `Graph.run` spells them
_MOST_RECIPES = 256  # that are kept
_MOST_REMEMBERED = 1 << 10  # samples in an extension whose recipe is kept
_MOST_GATHERED = 1 << 10  # samples; up to here, picking them all out is quicker than joining three pieces


class _Term(NamedTuple):
    """For each sample of an extension, a sample of the record and its weight. None stands for ones."""

    indices: Array
    weights: Array | None = None


def checked_mode(mode: str) -> str:
    """Return PyWavelets' name for a mode."""
    if not isinstance(mode, str) or (name := _NUMPY_NAMES.get(mode, mode)) not in MODES:
        raise ValueError(f"mode must be one of {', '.join(MODES)}; got {mode!r:.60}")
    return name


def beyond(x: Array, before: int, after: int, mode: str) -> tuple[Array, Array]:
    """Return the samples `before` a record and those `after` it, perhaps as views. Time is the last axis."""
    length = x.shape[-1]
    if mode == "zero" or not length:
        return np.zeros((*x.shape[:-1], before), x.dtype), np.zeros((*x.shape[:-1], after), x.dtype)
    if before < length > after:  # then the usual modes copy one stretch, whatever the length
        if mode == "reflect":
            return x[..., before:0:-1], x[..., -2 : -2 - after : -1]
        if mode == "symmetric":
            return x[..., -1 - length + before : -1 - length : -1], x[..., : -1 - after : -1]
        if mode == "periodic" or (mode == "periodization" and length % 2 == 0):
            return x[..., length - before :], x[..., :after]
    recipe = _remembered_terms if before + after <= _MOST_REMEMBERED else _terms_at_ends
    ends = _summed(x, recipe(mode, length, before, after))
    return ends[..., :before], ends[..., before:]


def samples_at(x: Array, times: Array, mode: str) -> Array:
    """Return the samples at any `times` outside a record, which starts at 0. Time is the last axis."""
    if mode == "zero" or not x.shape[-1]:
        return np.zeros((*x.shape[:-1], len(times)), x.dtype)
    return _summed(x, _terms(mode, x.shape[-1], times))


def _summed(x: Array, terms: list[_Term]) -> Array:
    total = None
    for indices, weights in terms:
        part: Array = x[indices] if x.ndim == 1 else x[..., indices]
        if weights is not None:
            part *= weights
        total = part if total is None else total + part
    assert total is not None
    return total


def extended(x: Array, before: int, after: int, mode: str) -> Array:
    """Return a contiguous copy of a record with its extension at both ends. Time is the last axis."""
    length = x.shape[-1]
    total = before + length + after
    if x.ndim == 1:
        if (indices := sources(mode, length, before, after)) is not None:
            return x[indices]
        if mode == "zero":
            result = np.zeros(total, x.dtype)
            result[before : before + length] = x
            return result
    head, tail = beyond(x, before, after, mode)
    if x.ndim == 1:
        return np.concatenate([head, x, tail])
    result = np.empty((*x.shape[:-1], total), x.dtype)
    return np.concatenate([head, x, tail], axis=-1, out=result)


@functools.lru_cache(_MOST_RECIPES)
def sources(mode: str, length: int, before: int, after: int) -> Array | None:
    """Return where each sample of an extended record comes from, if it is short and all are plain copies."""
    if mode == "zero" or not length or before + length + after > _MOST_GATHERED:
        return None
    first, *others = _terms_at_ends(mode, length, before, after)
    if others or first.weights is not None:
        return None
    return np.insert(first.indices, before, np.arange(length))


def _terms_at_ends(mode: str, length: int, before: int, after: int) -> list[_Term]:
    return _terms(mode, length, np.append(np.arange(-before, 0), length + np.arange(after)))


def _terms(mode: str, length: int, times: Array) -> list[_Term]:
    """Return the terms that add up to the samples at these times, outside a record of this length."""
    last = length - 1
    nearest = np.clip(times, 0, last)
    if mode == "periodic":
        return [_Term(times % length)]
    if mode == "periodization":  # an odd length is made even by repeating the last sample
        return [_Term(np.minimum(times % (length + length % 2), last))]
    if mode in ("symmetric", "antisymmetric"):
        copy, place = np.divmod(times, length)
        mirrored = copy % 2 == 1
        signs = np.where(mirrored, -1.0, 1.0) if mode == "antisymmetric" else None
        return [_Term(np.where(mirrored, last - place, place), signs)]
    if mode == "constant" or length == 1:
        return [_Term(nearest)]
    if mode == "smooth":
        distance = abs(times - nearest) * 1.0
        return [_Term(nearest, 1 + distance), _Term(np.where(times < 0, 1, last - 1), -distance)]
    copy, place = np.divmod(times, last)
    mirrored = copy % 2 == 1
    reflected = np.where(mirrored, last - place, place)
    if mode == "reflect":
        return [_Term(reflected)]
    # "antireflect": each copy is the one before, turned by half a circle about the sample that they share.
    return [
        _Term(reflected, np.where(mirrored, -1.0, 1.0)),
        _Term(np.full_like(times, last), 1.0 * (copy + mirrored)),
        _Term(np.zeros_like(times), -1.0 * (copy - mirrored)),
    ]


_remembered_terms = functools.lru_cache(_MOST_RECIPES)(_terms_at_ends)
