"""A limit on working memory, which a job can split among its parts."""

import math
from typing import NamedTuple

from gpumaxconv._core.config import current


class Budget(NamedTuple):
    limit: int | None  # In bytes. None stands for whatever is free.

    def share(self, fraction: float, least: int = 0) -> "Budget":
        """No less than `least`, as far as the whole has that much."""
        if self.limit is None:
            return self
        return Budget(max(math.ceil(fraction * self.limit), min(least, self.limit)))

    def cap(self, size: float) -> float:
        return size if self.limit is None else min(size, self.limit)


def users_budget() -> Budget:
    return Budget(current().max_memory)
