"""Audio files made in memory, and read as a file or down a pipe."""

import io
import os
import struct
import threading
import warnings
from pathlib import Path

import numpy as np
import soundfile

from flow.io import open_recording


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def encoded(samples, format, subtype=None, rate=8000, **options):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=format, **options)
    return file.getvalue()


def read(content, pipe=False, name="file", **options):
    """The samples, the layout and the warnings as one text."""
    if pipe:
        end, feed = os.pipe()
        threading.Thread(target=lambda: (os.write(feed, content), os.close(feed))).start()
        name = f"/dev/fd/{end}"
    else:
        Path(name).write_bytes(content)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with open_recording(name, **options) as reader:
            samples = np.concatenate([*reader.chunks(999), reader.read()])
    if pipe:
        os.close(end)
    assert [str(warning.message) for warning in said] == reader.warnings
    return samples, reader.layout, " ".join(reader.warnings)
