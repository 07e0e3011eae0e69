"""A call's plan, for people to read."""

from dataclasses import dataclass

from gpumaxconv._core.machine import format_bytes
from gpumaxconv._core.problem import Call
from gpumaxconv._engine.planner import choose_place, make_plan
from gpumaxconv._methods.choose import direct
from gpumaxconv._methods.search.pattern import is_crowded


@dataclass(frozen=True)
class Explanation:
    """What `maxconvolve` would do. Print it; its wording and its figures may change between releases."""

    method: str
    backend: str
    reason: str
    pairs: int
    memory: int
    _seconds: float
    _blocks: str

    def __repr__(self) -> str:
        lines = {
            "method": self.method,
            "back end": self.backend,
            "reason": self.reason,
            "work": f"{self.pairs:.3g} pairs in all; roughly {float(f'{self._seconds:.1g}'):g} s",
            "memory": f"up to {format_bytes(self.memory)} beyond inputs and result, in {self._blocks}",
        }
        return "\n".join(f"{label + ':':<10}{text}" for label, text in lines.items())


def explanation(call: Call) -> Explanation:
    call, placement = choose_place(call)
    plan, backend = make_plan(call, placement.backend), placement.backend.name
    reason = f"{plan.solver.name}, because {plan.solver.reason}. {backend}, because {placement.reason}."
    seconds = plan.solver.seconds
    if plan.solver.name == "pruned" and is_crowded(call):
        seconds = direct(call, placement.backend, "").seconds
        reason += " In a sample nearly all pairs tie, so the time is quadratic; rtol would avoid that."
    pieces = "one piece" if plan.blocks is None else f"blocks of {plan.blocks.outputs} outputs"
    return Explanation(plan.solver.name, backend, reason, call.frame.pairs, plan.memory, seconds, pieces)
