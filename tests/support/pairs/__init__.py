"""The two tables of tests/test_all_pairs.py: the blocks in `cases`, and the consumers beside them."""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{name}" for name in ("analyses", "exports", "formulas", "plots", "rewrites", "running"))
)

from support.pairs import analyses, exports, formulas, plots, rewrites, running  # noqa: E402, F401
from support.pairs.consumer import CONSUMERS  # noqa: E402, F401
