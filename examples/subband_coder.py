"""Subband coder: analysis, a quantizer per band, synthesis."""

import numpy as np
from _audio import aligned, run, snr_db

from blocks import Quantizer
from flow import Graph
from graphs import pqmf


def allocate(peaks, mean_bits):
    """Give each next bit to the band whose quantizer has the coarsest step."""
    bits = np.ones(len(peaks), int)
    for _ in range(len(peaks) * (mean_bits - 1)):
        bits[np.argmax(peaks / 2.0**bits)] += 1
    return bits


def subband_coder(x, fs, channels=8, mean_bits=6):
    """Code the sound in bands, and compare with plain PCM at the same bit rate."""
    bank = pqmf(channels)
    peaks = abs(bank.analysis.run(x)).max(axis=0)
    bits = allocate(peaks, mean_bits)
    coder = bank.through(Quantizer(bits, peaks))
    y = aligned(coder, x, bank.delay)
    pcm = Graph.of(Quantizer(mean_bits, abs(x).max())).run(x)
    return y, {
        "bits per band": bits,
        "kbit/s": bits.sum() * fs / channels / 1000,
        "subband SNR, dB": snr_db(x, y),
        "PCM SNR, dB": snr_db(x, pcm),
    }


if __name__ == "__main__":
    run(subband_coder)
