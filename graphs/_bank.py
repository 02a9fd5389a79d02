"""`Bank`: an analysis graph, its synthesis graph, and what their round trip does."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

import flow
from blocks import Block
from blocks.model import Array, printable, sample_rate, whole, with_cures
from flow import Graph, GraphError
from flow.records import checked_mode
from graphs._factored.forms import FORMS, factored
from graphs._records.any_bank import AnyBankRecords
from graphs._records.arguments import Records
from graphs._records.wavelets import Wavelet, WaveletRecords
from graphs.design._multirate.fidelity import Fidelity
from graphs.design._multirate.polyphase import centroids

_LONGEST_RECORD = 1 << 62
_KEPT = "_kept_records"  # the attribute with what runs a bank's records
_NOT_STORED = (_KEPT, "_analysis_filters", "_synthesis_filters")  # by copies and pickles
_QUIET = 1 / 16  # an amplitude that leaves headroom in a quantizer of the default full scale
_NO_DELAY_DB = -20.0  # a round trip that bends the phase and has a larger error than this is no delay at all


@dataclass(frozen=True, eq=False, repr=False)
class Bank:
    """A filter bank.

    Attributes
    ----------
    analysis : Graph
        Signal in, channels out: one vector output if they share a rate, else one output each.
    synthesis : Graph or None
        Channels in, signal out.
    delay, gain : int, float or None
        The round trip gives gain · x[n − delay]. None where it is no delay at all, or absent.
    centers : array or None
        Center frequency of each channel in output order, in cycles per sample or the units of `fs`.
    exact : bool
        Whether the round trip is perfect to rounding.
    note : str
        Why it is not exact, why there is no synthesis, or what its exactness rests on; otherwise empty.
    fs : float
        The sample rate that it was designed for. It is 1 if none was given, and the bank then suits any.
    """

    analysis: Graph
    synthesis: Graph | None = None
    delay: int | None = None
    gain: float | None = None
    centers: NDArray[np.float64] | None = None
    exact: bool = field(default=False, kw_only=True)
    note: str = field(default="", kw_only=True)
    fs: float = field(default=1.0, kw_only=True)
    _wavelet: Wavelet | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "fs", sample_rate(self.fs, "the bank's"))

    @staticmethod
    def of(
        graph: Graph | Block | Bank,
        channels: str | Sequence[str] | None = None,
        *,
        fs: float = 1.0,
        dtype: DTypeLike | None = None,
    ) -> Bank:
        """A wired round trip as a bank, with its delay, gain and verdict measured.

        Scalar channels of one rate and type become one vector, and others an output each.
        `analysis.steps` says where the graph was cut. It warns where that is only a guess.

        Parameters
        ----------
        graph : Graph or Block
            Its first input is the signal. A `Bank` is returned as it is, unless `channels` are given.
        channels : str or sequence of str, optional
            The named wires or blocks that carry the channels, in order. By default each branch is cut at
            its lowest rate. Where blocks of both halves run at that rate, as in a polyphase, lifted or
            transform bank, the cut is where the analysis has mixed its input most.
        fs : float
            The sample rate, for `centers`.
        dtype : dtype, optional
            The input type for `flow.check_reconstruction`, such as `np.int16` for integer lifting.

        Examples
        --------
        >>> from blocks import FIR, Decimator, Interpolator
        >>> haar = Graph()
        >>> x = haar.input("x")
        >>> low = x >> FIR([0.5, 0.5]) >> Decimator(2) >> Interpolator(2) >> FIR([1, 1])
        >>> high = x >> FIR([0.5, -0.5]) >> Decimator(2) >> Interpolator(2) >> FIR([-1, 1])
        >>> haar.output("y", low + high)
        >>> bank = Bank.of(haar)
        >>> bank, bank.factors, bank.analysis_filters[1].tolist()
        (<Bank: 2 channels, delay 1, gain 1, exact>, (2, 2), [0.5, -0.5])
        """
        if isinstance(graph, Bank):
            return graph if channels is None else Bank.of(graph.round_trip, channels, fs=fs, dtype=dtype)
        bank = Bank(*flow.cut_round_trip(graph, channels))
        return at_rate(_measured(bank, dtype), fs)

    @cached_property
    def factors(self) -> tuple[int | Fraction, ...]:
        """By how much each channel is decimated. The channels are the lanes of each output in turn."""
        return tuple(flow.channel_factors(self.analysis))

    @property
    def analysis_filters(self) -> list[Array]:
        """The taps h_k at the full rate: channel k is the input through h_k and then ↓factors[k].

        A recursive filter is cut where it has fallen to 1e-13 of its peak. A channel that is mixed down
        gives its band-pass filter. One with the factor q/p gives the filter between ↑p and ↓q.
        Quantizers are left out.
        """
        return self._filters("_analysis_filters", lambda: flow.analysis_taps(self.analysis))

    @property
    def synthesis_filters(self) -> list[Array]:
        """The taps f_k at the full rate: the output is the sum of each channel through ↑factors[k] and f_k.

        Where complex channels give a real output, it is the real part of that sum.
        """
        synthesis = self._required_synthesis()
        return self._filters("_synthesis_filters", lambda: flow.synthesis_taps(self.analysis, synthesis))

    def _filters(self, key: str, find: Callable[[], list[Array]]) -> list[Array]:
        """Return copies of filters that are found once, and kept as `_records` are."""
        return [taps.copy() for taps in vars(self).get(key) or vars(self).setdefault(key, find())]

    def factored(self, form: str) -> Bank:
        """The same two-channel FIR bank, with the same filters, delay and gain, wired in another form.

        Either form reconstructs whatever its coefficients are, which `analysis.steps` lists. A bank that
        has no synthesis gets one.

        Parameters
        ----------
        form : {"lifting", "lattice"}
            Any bank that reconstructs has lifting steps. An orthogonal one has a lattice of rotations too.

        Examples
        --------
        >>> from graphs import biorthogonal
        >>> biorthogonal("5/3").factored("lifting").analysis.steps[:2]
        ('P₁(z) has the taps [-0.5, -0.5]', 'U₁(z) has the taps [0.25, 0.25]')
        """
        if not isinstance(form, str) or form not in FORMS:
            raise ValueError(f"form must be 'lifting' or 'lattice', not {form!r}")
        name, factors = repr(self.analysis), tuple(self.factors)
        if factors != (2, 2):
            raise GraphError(
                f"only a bank of two channels at half rate has a {form} form, but {name} has "
                f"{len(factors)}, decimated by {', '.join(map(str, dict.fromkeys(factors)))}"
            )
        filters = self.analysis_filters, None if self.synthesis is None else self.synthesis_filters
        return Bank(*factored(form, name, *filters), self.centers, exact=True, fs=self.fs)

    @printable
    def __repr__(self) -> str:
        facts = (
            [] if self.centers is None else [f"{len(self.centers)} channel" + "s" * (len(self.centers) != 1)]
        )
        if self.delay is not None and self.gain is not None:
            facts += [f"delay {self.delay}", f"gain {self.gain:.7g}"]
        verdict = "no synthesis" if self.synthesis is None else "exact" if self.exact else "not exact"
        name = f" '{self.analysis.name.removesuffix(' analysis')}'" if self.analysis.name else ""
        note = f" ({self.note})" if self.note else ""
        return f"<{type(self).__name__}{name}: {', '.join([*facts, verdict])}{note}>"

    def draw(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the round trip, or the analysis if there is no synthesis.

        Parameters
        ----------
        path : path-like, optional
            The file to write. Without it the picture is returned.
        **options
            Those of `Graph.draw`.

        Examples
        --------
        >>> import graphs
        >>> "↑2" in graphs.wavelet_tree("haar", 1).draw().svg
        True
        """
        return self._drawn.draw(path, **options)

    @property
    def _drawn(self) -> Graph:
        return self.analysis if self.synthesis is None else self.round_trip

    def _repr_svg_(self) -> str | None:
        return self._drawn._repr_svg_()

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return self._drawn._repr_mimebundle_()

    @cached_property
    def round_trip(self) -> Graph:
        """Analysis followed by synthesis."""
        return self.through()

    def through(self, *stages: Block | Graph) -> Graph:
        """The round trip with `stages` in series between analysis and synthesis.

        A stage with one input and one output is applied to each output of the analysis, apart
        from side streams: the outputs that have the name of one of the analysis's inputs.

        Parameters
        ----------
        *stages : Block or Graph
            Each has one input and one output, or one of each for every output of the analysis.
        """
        synthesis = self._required_synthesis()
        graph = Graph(self.analysis.name and f"{self.analysis.name.removesuffix(' analysis')} round trip")
        nodes = self.analysis.to_networkx().nodes.values()
        ports = [node["block"] for node in nodes if node["kind"] == "input"]
        inputs = [graph.input(port.name, width=port.width, rate=port.rate, real=port.real) for port in ports]
        signals = dict(zip(self.analysis.outputs, _several(inputs >> self.analysis), strict=True))
        names = [name for name in signals if name not in self.analysis.inputs[1:]]
        for stage in stages:
            inner = Graph.of(stage)
            if len(inner.inputs) == len(inner.outputs) == 1:
                signals.update({name: signals[name] >> stage for name in names})
            elif len(inner.inputs) == len(inner.outputs) == len(names):
                signals.update(zip(names, [signals[name] for name in names] >> stage, strict=True))
            else:
                raise GraphError(f"{stage!r} must have one input and one output, or {len(names)} of each")
        for name, signal in zip(synthesis.outputs, _several([*signals.values()] >> synthesis), strict=True):
            graph.output(name, signal)
        return graph

    def _required_synthesis(self) -> Graph:
        if self.synthesis is None:
            why = self.note or "graphs.derive_synthesis can look for one"
            raise GraphError(f"{self.analysis!r} has no synthesis: {why}")
        return self.synthesis

    def analyze(self, x: ArrayLike | tuple[ArrayLike, ...], *, mode: str = "zero", axis: int = 0) -> Any:
        """The channels of a whole record, carried on past its end so that `synthesize` can restore all of it.

        There is an array for each output of the analysis, bare if there is one, as from `Graph.run`. For
        a wavelet tree they are the coefficients of PyWavelets' `wavedec`, finest first. The compiled code
        is kept for the next call, and threads may call at once.

        Parameters
        ----------
        x : array
            The record. For a switched bank it may be a tuple with the side stream, which is otherwise zero.
        mode : str
            What lies beyond the ends, in PyWavelets' terms: "zero", "constant", "symmetric", "reflect",
            "periodic", "smooth", "antisymmetric", "antireflect" or "periodization".
        axis : int
            The axis of time, in the record and in the channels. Each line along it is treated alone.

        Examples
        --------
        >>> from graphs import wavelet_tree
        >>> bank = wavelet_tree("db2", 2)
        >>> channels = bank.analyze([3, 1, 4, 1, 5, 9, 2], mode="symmetric")
        >>> [len(channel) for channel in channels]
        [5, 4, 4]
        >>> bank.synthesize(channels, 7, mode="symmetric").round(9)
        array([3., 1., 4., 1., 5., 9., 2.])
        """
        return self._records().analyze(x, checked_mode(mode), axis)

    def synthesize(self, channels: Any, length: int, *, mode: str = "zero", axis: int = 0) -> Array:
        """The record that `analyze` made these channels of, with the bank's delay and gain taken out.

        If the round trip is an allpass, its phase is taken out instead.

        Parameters
        ----------
        channels : array, or a sequence with one for each output of the analysis
            What `analyze` gave, perhaps changed since.
        length : int
            Of the record.
        mode, axis
            As they were for `analyze`.
        """
        self._required_synthesis()
        if type(length) is not int or length < 0:  # `whole` takes as long as a short record does
            length = whole(length, "length", 0, _LONGEST_RECORD)
        return self._records().synthesize(channels, length, checked_mode(mode), axis)

    def _records(self) -> Records:
        """Return what runs whole records, which is made once.

        It is no `cached_property`, whose lock in Python 3.11 a fork during the compile would leave held.
        """
        records: Records = vars(self).get(_KEPT) or vars(self).setdefault(_KEPT, self._new_records())
        return records

    def _new_records(self) -> Records:
        tree = self._wavelet  # which `dataclasses.replace` may have carried over to other graphs
        if tree is not None and tree.analysis is self.analysis and tree.synthesis is self.synthesis:
            return WaveletRecords(tree.filters, self.analysis.outputs)
        round_trip = None if self.synthesis is None else self.through()
        return AnyBankRecords(self.analysis, self.synthesis, round_trip, self.delay, self.gain)

    if not TYPE_CHECKING:  # or a type checker would accept every name
        __getattr__ = with_cures(
            {
                name: f"choose a graph of it, as in bank.analysis.{name}(...) or bank.round_trip.{name}(...)"
                for name in ("run", "compile", "save", "export_c", "to_torch")
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _NOT_STORED}


def at_rate(bank: Bank, fs: float) -> Bank:
    """The same bank, with its centers in the units of `fs`."""
    fs = sample_rate(fs, "the bank's")
    return replace(bank, centers=None if bank.centers is None else bank.centers / bank.fs * fs, fs=fs)


def _measured(bank: Bank, dtype: DTypeLike | None) -> Bank:
    """Return the bank with its centers, and with what its round trip is found to do."""
    centers = None
    with contextlib.suppress(GraphError), warnings.catch_warnings(action="ignore"):  # it may have no filters
        ups = [factor.denominator for factor in bank.factors]
        centers = centroids(flow.analysis_taps(bank.analysis)) * ups
    report = _verdict(bank, dtype)
    note = "; ".join(report.notes)
    if math.isnan(report.error_db) or (report.fault == "phase" and report.error_db > _NO_DELAY_DB):
        return replace(bank, centers=centers, note=note)
    fit = Fidelity.of(report.delay, complex(report.gain), report.error_db, report.perfect)
    return replace(bank, delay=fit.delay, gain=fit.gain, centers=centers, exact=fit.exact, note=note)


def _verdict(bank: Bank, dtype: DTypeLike | None) -> flow.Reconstruction:
    """Return what the round trip does. A nonlinear one that fails is fitted where it does not overload."""
    if dtype is not None:
        return flow.check_reconstruction(bank, dtype=dtype)
    try:
        report = flow.check_reconstruction(bank)
    except GraphError:  # it may need complex input
        return flow.check_reconstruction(bank, dtype=complex)
    if report.fault == "nonlinear":
        quiet = flow.check_reconstruction(bank, amplitudes=[_QUIET])
        if quiet.error_db < report.error_db:
            return replace(report, delay=quiet.delay, gain=quiet.gain, error_db=quiet.error_db)
    return report


def _several(signals: Any) -> tuple[Any, ...]:
    return signals if isinstance(signals, tuple) else (signals,)
