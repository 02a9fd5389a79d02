"""What a graph does, worked out from the graph itself."""

from flow._analysis.equivalence import Equivalence, check_equivalent
from flow._analysis.impulse import impulse_response, polyphase_matrix, worst_case_gain
from flow._analysis.modes import Stability, poles, stability
from flow._analysis.reconstruction import Reconstruction, check_reconstruction
from flow._analysis.response import alias_component_matrix, alias_terms, frequency_response, group_delay
from flow._analysis.statespace import StateSpace, state_space

__all__ = [
    "Equivalence",
    "Reconstruction",
    "Stability",
    "StateSpace",
    "alias_component_matrix",
    "alias_terms",
    "check_equivalent",
    "check_reconstruction",
    "frequency_response",
    "group_delay",
    "impulse_response",
    "poles",
    "polyphase_matrix",
    "stability",
    "state_space",
    "worst_case_gain",
]
