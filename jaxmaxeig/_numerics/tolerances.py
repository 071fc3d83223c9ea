"""Every tolerance is one of these, or a small multiple of one."""

from typing import Any

import numpy as np


class Tolerances:
    """Each is named for the digits that it leaves in float64, and leaves the same share of them in
    float32. The manual states the figures of the last six."""

    def __init__(self, dtype: Any) -> None:
        self.eps = eps = float(np.finfo(dtype).eps)
        self.four_digits = eps ** (4 / 16)
        self.six_digits = eps ** (6 / 16)
        self.seven_digits = eps ** (7 / 16)
        self.eight_digits = eps ** (8 / 16)
        self.ten_digits = eps ** (10 / 16)
        self.twelve_digits = eps ** (12 / 16)

        # The relative width that a bracket has at most: just under 1e-8.
        self.widest = eps**0.512
        # The greatest allowance for a solve that is counted, and not tested.
        self.proved = eps**0.545
        # The relative error that an answer with no bracket may have.
        self.vector_tolerance = 1e-6 if eps < 1e-10 else 1e-2
        # Shares of a row's size. A matrix exponential rounds by up to 4e-13. A killing below 2e-10
        # has fewer than six digits. Births below 1e-7 are hardly ever meant.
        self.exact_sum, self.unclear_sum, self.unclear_births = eps**0.79, eps**0.62, eps**0.45
