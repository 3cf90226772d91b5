"""What the mark–recapture model asks of a landscape, whether of circles or of polygons.

Animals diffuse, and die at a constant rate. Across an edge their flux is continuous and their
density jumps in the ratio of the two habitats' preferences.

A search removes animals from wherever in a site they are, and immigrants are nearer its edge than
residents. So a landscape follows the density within each of its n sites as a few *shapes*,
orthonormal over the site, of which the first is flat. Entry ``shape * n + site`` of a state is the
density's integral against that shape; the first n entries are the chances of being in each site.
"""

from typing import NamedTuple, Protocol

import numpy as np


class Diffusion(NamedTuple):
    """How an animal moves. Habitats are in the order matrix, patch, then any others.

    Attributes
    ----------
    coefficients : tuple of float
        The diffusion coefficient in each habitat, m²/day.
    preferences : tuple of float
        The density just inside each habitat relative to the matrix beside it; the first is 1.
    mortality : float
        Deaths per day.
    """

    coefficients: tuple[float, ...]
    preferences: tuple[float, ...]
    mortality: float


class Lifetime(NamedTuple):
    """Expectations over the rest of an animal's life.

    Attributes
    ----------
    days_from_edge : (site, site) array
        Days spent in the column's site by an animal at the edge of the row's.
    days_at_home : (site,) array
        Days spent in a site by an animal released anywhere in it.
    displacement : (site,) array
        Root mean square distance, m, from that site's centre to where that animal dies.
    """

    days_from_edge: np.ndarray
    days_at_home: np.ndarray
    displacement: np.ndarray


class Landscape(Protocol):
    """Solutions of the diffusion equation, between sites."""

    #: Chances in `transitions` that are smaller than this are lost in numerical error.
    resolution: float

    def transitions(self, diffusion: Diffusion, lags: np.ndarray) -> np.ndarray:
        """Matrices (lag, from, to) that carry a state `lags` days on, for an immortal animal."""

    def lifetime(self, diffusion: Diffusion) -> Lifetime:
        """Sum over an animal's life."""

    def time_spent(self, diffusion: Diffusion, site: int, points: np.ndarray) -> np.ndarray:
        """Lifetime days per m² at `points` (point, 2) of an animal released in `site`."""
