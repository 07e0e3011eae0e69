"""Tasks on a back end that has no threads to give them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any


class InTurn:
    def concurrently(self, tasks: Sequence[Callable[[], Any]], seconds: float) -> list[Any]:
        return [task() for task in tasks]

    def ahead(self, tasks: Sequence[Callable[[], object]]) -> Iterator[int]:
        for number, task in enumerate(tasks):
            task()
            yield number
