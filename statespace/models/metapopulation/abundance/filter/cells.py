"""What the filter holds for one patch in one year.

Quality takes one of a grid of levels. Each level has a ``weight``, and its own distribution of
numbers: N = 0, or with chance ``occupied`` one animal plus a number with mean ``excess`` and
variance excess × (1 + ``dispersion``).

As in `count_filter.within_patch`, a record holds `LANES` of everything at fixed offsets, so that
loops over lanes become vector instructions. Here the lanes are levels of quality, and a patch has
as many records as its levels need. A name ``by_x`` is the derivative of the log likelihood for x.
"""

import numpy as np

from statespace.numerics.lanes import LANES

#: Beliefs before a year's survey; and after it, when an occupied patch holds the largest count
#: plus an ``unseen`` number. ``held`` is the chance of a level and of being occupied together.
BELIEFS = ("weight", "occupied", "excess", "dispersion", "kept", "held", "unseen", "spread")
WEIGHT, OCCUPIED, EXCESS, DISPERSION, KEPT, HELD, UNSEEN, SPREAD = range(len(BELIEFS))
PREDICTED = KEPT  # how many of them come before the survey

#: The yearly rates of a patch of average quality. Quality multiplies the first three.
RATES = ("growth", "capacity", "immigration", "emigration", "survival")
GROWTH, CAPACITY, IMMIGRATION, EMIGRATION, SURVIVAL = range(len(RATES))

#: What is the same for all patches. ``founding`` is damping(clumping).
CONSTANTS = (
    "clumping",
    "founding",
    "growth_variance",
    "immigration_variance",
    "background",
    "quality_change",
)
CLUMPING, FOUNDING, GROWTH_VARIANCE, IMMIGRATION_VARIANCE, BACKGROUND, CHANGE = range(6)

_FOR_EACH_LANE = """
    prior growth capacity immigration log_mass mass unseen_variance filling
    survivor_damping survivor_hazard local_damping arrival_damping stays arrives
    local local_square arrival arrival_square
    by_weight by_occupied by_excess by_dispersion by_kept by_held by_unseen by_spread
    by_growth by_capacity by_immigration by_survival by_sources by_source_variance by_log_missed
    by_covariance wide width constant slope decay offset term score
""".split()  # noqa: SIM905
_SHAPES = {
    # For the numbers as they are, and as they would be known to be if none survived.
    (2,): """
        hidden hidden_spread once twice breeders breeder_variance unfilled unfilled_twice
        by_breeders by_breeder_variance by_hidden by_hidden_spread
    """,
    # Next year's chance of the level, and with it: of being occupied, E N and E N².
    (4,): "joint mixed by_mixed by_constants matched sums",
    # With ``sums``, what `observation.sum_over_numbers` adds up.
    (3,): "scored whole",
    # Of log_mass, unseen and unseen_variance, for excess, dispersion and the log chance of a miss.
    (3, 3): "slopes",
}

CELLS = np.dtype(
    [(name, "f8", (LANES,)) for name in (*BELIEFS, *_FOR_EACH_LANE)]
    + [(n, "f8", (*shape, LANES)) for shape, names in _SHAPES.items() for n in names.split()],
    align=True,
)
