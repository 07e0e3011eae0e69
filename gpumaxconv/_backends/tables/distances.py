"""The table for one pass of a distance transform: a min-plus convolution with a bowl or a cone, on one axis.

A line's entries raise parabolas, and their lower envelope is built with a stack in linear time (Felzenszwalb
and Huttenlocher, 2012). Under cones, a scan from each end keeps the best source so far. On a mask's first
axis, two scans find the nearest zero. The lower position wins a tie.

Under bowls, no source can win from beyond the *reach* at which the distance alone exceeds the costs'
range. Where few sources are within it, each GROUP of outputs simply tries them all.
"""

from typing import NamedTuple

from gpumaxconv._core.types import Array

SCRATCH_BYTES = 16  # Per entry of a line whose envelope is being built.
MASK, BOWL, CONE = range(3)  # The first is a bowl on costs of 0 or more, so that a zero hides all beyond it.
GROUP = 8
MOST_TRIED = 64  # Sources, for each group.
FINEST_EXACT_SPACING = 16  # Its reciprocal, of spacings under 2. Their squares' sums have few digits.


class Lines(NamedTuple):
    squares: Array  # Flat float64, changed in place. inf where no source has been met.
    indices: Array  # [plane, entry] of int32, or empty. The earlier planes follow their best source.
    shape: tuple[int, int, int]  # The lines run along its middle axis.
    plane: int  # The one that this pass fills.
    spacing: float  # A gap is multiplied by it before it is squared, which rounds as SciPy does.
    scale: float  # If it is positive, this is the last pass, and it writes sqrt(square) * scale.
    form: int = MASK
    weight: float = 1.0  # Of the square, or of a cone's gap. A bowl's is positive.

    @property
    def total(self) -> int:
        return self.shape[0] * self.shape[2]

    @property
    def has_exact_spacing(self) -> bool:
        return self.spacing > 0 and (self.spacing * FINEST_EXACT_SPACING).is_integer()
