"""Formulas in z for linear graphs, and proofs about them. Importing this imports SymPy."""

from flow.algebra._formulas import alias_terms, polyphase_matrix, transfer_function
from flow.algebra._printing import z
from flow.algebra._proofs import Proof, equivalent
from flow.algebra._reconstruction import Solution, reconstructs_when

__all__ = [
    "Proof",
    "Solution",
    "alias_terms",
    "equivalent",
    "polyphase_matrix",
    "reconstructs_when",
    "transfer_function",
    "z",
]
