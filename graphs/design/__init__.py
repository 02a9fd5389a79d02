"""The design mathematics behind the banks."""

from graphs.design import _modulated, _multirate, _resonators
from graphs.design._modulated import *  # noqa: F403
from graphs.design._multirate import *  # noqa: F403
from graphs.design._resonators import *  # noqa: F403

__all__: list[str] = []
__all__ += _modulated.__all__ + _multirate.__all__ + _resonators.__all__
