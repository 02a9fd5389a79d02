"""Importing this makes sure that `blocks` is bandflow's package, and not a file of the user's."""

import importlib.util
import sys

_spec = sys.modules["blocks"].__spec__ if "blocks" in sys.modules else importlib.util.find_spec("blocks")
if _spec and _spec.submodule_search_locations is None:
    raise ImportError(f"{_spec.origin} hides bandflow's package 'blocks'; rename that file")
