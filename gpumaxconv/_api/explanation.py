"""A call's plan, for people to read."""

from dataclasses import dataclass

from gpumaxconv._backends.protocol import Backend, Costs
from gpumaxconv._core.machine import format_bytes
from gpumaxconv._core.problem import Call
from gpumaxconv._engine.planner import choose_place, make_plan
from gpumaxconv._methods.choose import direct
from gpumaxconv._methods.search.pattern import is_crowded
from gpumaxconv._methods.solver import Solver

_CODING_PASSES = 3  # Over both operands and the result.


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
    _compiling: str

    def __repr__(self) -> str:
        seconds = float(f"{self._seconds:.1g}")
        lines = {
            "method": self.method,
            "back end": self.backend,
            "reason": self.reason,
            "work": f"{self.pairs:.3g} pairs in all; roughly {seconds:g} s{self._compiling}",
            "memory": f"up to {format_bytes(self.memory)} beyond inputs and result, in {self._blocks}",
        }
        return "\n".join(f"{label + ':':<10}{text}" for label, text in lines.items())


def _with_compiling(call: Call, backend: Backend, solver: Solver, seconds: float) -> tuple[float, str]:
    """The time of this call, and what a missing kernel has to do with it."""
    kind = call.encoding.dtype, call.objective.indices
    compiling = backend.compiling(solver.kernels, *kind)
    if compiling is None:
        return seconds, ""
    if solver.kernels == "direct":
        first = backend.first_direct_seconds(call.frame, *kind)
        if first < compiling.seconds:
            return first, f" on NumPy, since compiling would take {compiling.seconds:g} s"
    elif solver.kernels in ("filter", "sparse") and not compiling.is_repaid(seconds):
        return (
            seconds,
            f" once compiled, in {compiling.seconds:g} s; NumPy stands in until that pays",
        )
    return seconds + compiling.seconds, f", of which compiling takes {compiling.seconds:g} s, once only"


def _handling_seconds(call: Call, costs: Costs) -> float:
    """Checking the operands, encoding them and decoding the result, which every solver needs."""
    encoding, entries = call.encoding, call.a.size + call.b.size
    passes = 1 + _CODING_PASSES * (encoding.negated + any(encoding.shifts))
    return costs.wait + passes * (costs.pass_call + entries * costs.pass_entry / _CODING_PASSES)


def explanation(call: Call) -> Explanation:
    call, placement = choose_place(call)
    plan, backend = make_plan(call, placement.backend), placement.backend.name
    reason = f"{plan.solver.name}, because {plan.solver.reason}. {backend}, because {placement.reason}."
    seconds = plan.solver.seconds
    if plan.solver.name == "pruned" and is_crowded(call):
        seconds = direct(call, placement.backend, "").seconds
        reason += " In a sample nearly all pairs tie, so the time is quadratic; rtol would avoid that."
    seconds += _handling_seconds(call, placement.backend.costs)
    seconds, compiling = _with_compiling(call, placement.backend, plan.solver, seconds)
    pieces = "one piece" if plan.blocks is None else f"blocks of {plan.blocks.outputs} outputs"
    return Explanation(
        plan.solver.name, backend, reason, call.frame.pairs, plan.memory, seconds, pieces, compiling
    )
