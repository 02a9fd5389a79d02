"""Ready-made filter banks, wired from public blocks."""

from graphs import _derive, _modulated, _multirate, _resonators, design
from graphs._bank import Bank
from graphs._derive import *  # noqa: F403
from graphs._modulated import *  # noqa: F403
from graphs._multirate import *  # noqa: F403
from graphs._resonators import *  # noqa: F403

__all__ = ["Bank", "design"]
__all__ += _derive.__all__ + _modulated.__all__ + _multirate.__all__ + _resonators.__all__
