"""What a survey reads of the scores, and what it counts. _methods/search/survey.py draws the conclusions."""

from typing import NamedTuple

from gpumaxconv._core.types import Array

PROBES = 256
# The places of a probe: an entry, its two neighbours along some axis, and two distant ones along it.
HERE, NEAR, FAR, PLACES = 0, 1, 3, 5
# Counts of an operand's probes. A *bend* is a second difference, which a slope does not change.
PRESENT = 0
FLANKED = 1  # Its first neighbour is present too.
COMPLETE = 2  # All five are present.
ROUGH = 3  # Its near bend is over ROUGH_SHARE of its far one.
TIED = 4  # With the best probe.
HIGH = 5  # Above the score that HIGH_SHARE of the first RANKED probes reach. Low outliers cannot move that.
HIGH_NEIGHBOURS = 6  # Of the high probes: how many of their two neighbours are high too.
OFF_GRID = 7  # Its score is no multiple of FINEST_STEP.
COUNTS = 8
ROUGH_SHARE = 0.5
HIGH_SHARE, RANKED = 0.25, 64
FINEST_STEP = 0.0009765625  # 2 ** -10
ROUNDING = 2.0**-42  # Of the scores' magnitude: a difference that may be nothing but rounding.
# Sums over a part of an operand's present scores s. For each axis, with x from its middle, three more follow.
COUNT, SUM, AXIS_SUMS = 0, 1, 2
SUM_X, SUM_XX, SUM_XS, SUMS_PER_AXIS = 0, 1, 2, 3


class Probes(NamedTuple):
    """On the host."""

    places: Array  # [side, place, probe]: in that side's tables.
    positions: Array  # [side, axis, probe]: in the operand.


def findings_length(rank: int) -> int:
    """Per item, in float32: each side's counts, and the correlations of its probes' positions and scores.

    Those are centred products, summed over both sides. The scores are the last column, and are scaled by
    their magnitude. The logarithm of that, to base 2, comes last.
    """
    return 2 * COUNTS + (rank + 1) ** 2 + 1
