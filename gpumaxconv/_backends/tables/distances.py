"""The table for one pass of a Euclidean distance transform.

A squared distance is a min-plus convolution with a parabola on each axis. On the first axis, two scans find
the nearest zero. On each other, a line's entries raise parabolas, and their lower envelope is built with a
stack in linear time (Felzenszwalb and Huttenlocher, 2012). The lower position wins a tie.
"""

from typing import NamedTuple

from gpumaxconv._core.types import Array

SCRATCH_BYTES = 16  # Per entry of a line whose envelope is being built.


class Lines(NamedTuple):
    squares: Array  # Flat float64, changed in place. inf where no zero has been met.
    indices: Array  # [plane, entry] of int32, or empty. The earlier planes follow their nearest zero.
    shape: tuple[int, int, int]  # The lines run along its middle axis.
    plane: int  # The one that this pass fills.
    spacing: float  # A gap is multiplied by it before it is squared, which rounds as SciPy does.
    scale: float  # If it is positive, this is the last pass, and it writes sqrt(square) * scale.

    @property
    def total(self) -> int:
        return self.shape[0] * self.shape[2]
