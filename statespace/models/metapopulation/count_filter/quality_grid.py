"""The levels on which filters carry a patch's hidden quality."""

import math

import numpy as np
from scipy import special


def quality_grid(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced levels of a standard normal quality, and their chances.

    Surveys narrow a patch's quality down, which an even grid resolves better than Gauss–Hermite.
    """
    quality = np.linspace(-1, 1, levels) * min(2.8 + levels / 50, 3.6)
    chances = special.softmax(-0.5 * quality**2)
    return quality / math.sqrt(chances @ quality**2), chances
