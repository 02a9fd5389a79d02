"""What a graph does in time: its side streams, its latency, its warm-up and its steady state.

Each is worked out from the net of operations where that is possible. The rest is measured on
something that the caller gives it to run, so nothing here imports `Stream`.
"""
