"""Voice scrambler: tiles of 8 bands × 10 time segments, permuted by a key. It is not encryption."""

import numpy as np
from _audio import aligned, run, snr_db

from blocks import Delay, Framer, OverlapAdd, Select
from graphs import pqmf

BANDS, SEGMENTS, SEGMENT = 8, 10, 64  # a segment is counted in subband samples
BLOCK = BANDS * SEGMENTS * SEGMENT
BANK = pqmf(BANDS)
DELAY = BANK.delay + BLOCK + BANDS  # of a scrambler or a descrambler


def shuffler(key, undo=False):
    """Analysis, a permutation of the tiles in each block, synthesis."""
    tiles = np.arange(BLOCK).reshape(SEGMENTS, SEGMENT, BANDS).transpose(0, 2, 1).reshape(-1, SEGMENT)
    order = np.empty(BLOCK, int)
    order[tiles] = np.random.default_rng(key).permutation(tiles)
    # A frame ends on its newest sample, so each Delay(1) makes the frames start on a boundary.
    gather = OverlapAdd(BANDS) >> Delay(1) >> Framer(BLOCK)
    scatter = OverlapAdd(BLOCK) >> Delay(1) >> Framer(BANDS)
    return BANK.through(gather >> Select(np.argsort(order) if undo else order) >> scatter)


def voice_scrambler(x, fs, key=1992):
    """Scramble the sound, then descramble it with the right key and with a wrong one."""
    scrambler = shuffler(key)
    wait = -DELAY % BLOCK  # puts the receiver's blocks in step with the sender's
    figures = {}
    for name, guess in {"right key": key, "wrong key": key + 1}.items():
        link = scrambler >> Delay(wait) >> shuffler(guess, undo=True)
        figures[f"SNR with the {name}, dB"] = snr_db(x, aligned(link, x, 2 * DELAY + wait))
    scrambled = aligned(scrambler, x, DELAY)
    return scrambled, figures | {"SNR on the line, dB": snr_db(x, scrambled)}


if __name__ == "__main__":
    run(voice_scrambler)
