"""Saved graphs: versioned JSON that holds data and never code. See docs/files.md."""

from flow._storage.arrays import decode_array, encode_array
from flow._storage.diagrams import decode, encode, load_graph, save_graph
from flow._storage.documents import check_version, field, read_json, write_json

__all__ = [
    "check_version",
    "decode",
    "decode_array",
    "encode",
    "encode_array",
    "field",
    "load_graph",
    "read_json",
    "save_graph",
    "write_json",
]
