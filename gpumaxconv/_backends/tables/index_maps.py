"""The table that leads from each output, and the pair that won it, to an entry of an operand.

Derivatives travel along it: a tangent is gathered, and a gradient is scattered. A *winner* is a flat index
whose digits have the axes' spans, or is negative where nothing won.
"""

from typing import NamedTuple

import numpy as np

from gpumaxconv._core.types import Array

# On an axis, output x with digit w leads to position step * x + start + sign * w. Beyond the operand's
# `length`, the edges stand in, as in a flat filter's program. cuda/index_maps.cu repeats these fields.
MAP_AXIS = np.dtype(
    [(name, np.int64) for name in ["count", "span", "length", "step", "start", "sign", "stride", "edges_at"]]
)
# An operand with this many outputs to an entry is summed in float64, and apart before sums are shared.
MANY_TERMS = 16


class IndexMap(NamedTuple):
    axes: Array
    edges: Array
