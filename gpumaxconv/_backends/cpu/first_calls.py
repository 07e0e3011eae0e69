"""Until a kernel is compiled, NumPy does its work. It is compiled once that has cost as much as compiling.

That wastes at most the time of the compile itself, whether a script runs once or again and again.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

from gpumaxconv._backends.cpu.jit import Kernel, NotCompiled
from gpumaxconv._backends.cpu.kernel_cache import FORGONE_UNIT_SECONDS
from gpumaxconv._backends.cpu.signatures import variant_of
from gpumaxconv._core.config import current

# NumPy's temporaries are outside the planner's account, so only a budget this large can absorb them.
_LEAST_BUDGET = 1 << 28


class Account:
    """The seconds that the lack of one kernel has cost, in this process and in earlier ones."""

    def __init__(self, kernel: Kernel, variant: str) -> None:
        self._files, self._variant = kernel.files, variant
        self.forgone = self._files.read_forgone(variant)
        self._unwritten = 0.0

    def add(self, seconds: float) -> None:
        self.forgone += seconds
        units, self._unwritten = divmod(self._unwritten + seconds, FORGONE_UNIT_SECONDS)
        if units:
            self._files.add_forgone(self._variant, int(units))


account = cache(Account)


class Policy:
    compiles_at_once = False


def may_defer() -> bool:
    budget = current().max_memory
    return not Policy.compiles_at_once and (budget is None or budget >= _LEAST_BUDGET)


def or_plain(
    compiled: Callable[..., Any],
    plain: Callable[..., Any],
    seconds: Callable[..., float],
    compile_seconds: float,
) -> Callable[..., Any]:
    """Of one operation on two back ends. `seconds` predicts the plain one's time from its arguments."""

    def call(*arguments: Any, **options: Any) -> Any:
        while True:
            try:
                return compiled(*arguments, **options)
            except NotCompiled as error:
                # A thread's future would keep the arrays alive through the traceback.
                missing = error.with_traceback(None)
            # Out here, the traceback of a Ctrl-C does not begin with that error.
            lack = account(missing.kernel, variant_of(missing.kinds))
            if may_defer() and lack.forgone + seconds(*arguments, **options) < compile_seconds:
                break
            missing.kernel.prepare(missing.kinds, missing.arguments, may_compile=True)
        start = time.perf_counter()
        result = plain(*arguments, **options)
        lack.add(time.perf_counter() - start)
        return result

    return call
