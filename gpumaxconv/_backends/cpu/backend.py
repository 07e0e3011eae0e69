"""The CPU's kernels, gathered behind the back-end protocol."""

from typing import Any

import numpy as np

from gpumaxconv._arrays import to_host
from gpumaxconv._backends import protocol
from gpumaxconv._backends.cpu import contours, direct, head_start, look, planes, points, pool, search, trellis
from gpumaxconv._frame import Frame
from gpumaxconv._machine import UNLIMITED, free_memory, worker_count
from gpumaxconv._types import Shape


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    # Measured on two AVX-512 cores. Only their ratios to the direct kernel's rate matter.
    costs = protocol.Costs(
        pass_call=6e-6,
        pass_entry=1.4e-9,
        fft_entry=4e-8,
        trellis_pairs=3e7,
    )
    longest_transform = UNLIMITED

    take = staticmethod(to_host)
    free_memory = staticmethod(free_memory)
    concurrently = staticmethod(pool.concurrently)
    ahead = staticmethod(pool.ahead)
    search_seconds = staticmethod(look.search_seconds)
    look: Any = staticmethod(look.look)
    direct = staticmethod(direct.direct)
    head_start = staticmethod(head_start.head_start)
    fit_pyramids = staticmethod(planes.fit_pyramids)
    search = staticmethod(search.search_tiles)
    powers = staticmethod(contours.powers)
    project = staticmethod(contours.project)
    settle = staticmethod(contours.settle)
    exact_at = staticmethod(points.exact_at)
    advance = staticmethod(trellis.advance)
    backtrack = staticmethod(trellis.backtrack)

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float:
        return direct.core_seconds(frame, dtype, indices) / worker_count()

    def transform(self, padded: Shape, least_length: int) -> protocol.Transform:
        # Importing scipy.fft takes longer than most exact calls.
        from gpumaxconv._backends.cpu.fft import choose_transform

        return choose_transform(padded, least_length)
