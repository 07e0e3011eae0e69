"""What a kernel's instructions cost, as the counters that a translation for a profile carries.

A *site* is a run of instructions that no branch enters or leaves, or one access to global memory. An
*issue* is one instruction of the machine. PTX has instructions that take many, and others that take none.
"""

import re

_FREE = {"mov", "cvta"}  # Register allocation removes nearly all of them, and arguments are operands.
_SLOW = {"div", "rem", "sqrt", "rsqrt", "rcp"}
_SLOW_ISSUES = {"f32": 8, "f64": 16, "narrow": 20, "wide": 50}
_SLOW_FLOAT64_ISSUES = 8
_WIDE_ISSUES, _WIDE_PRODUCT_ISSUES = 2, 4  # Of 64-bit integers.
_MEMORY = {"ld", "ldu", "st", "atom", "red"}
_ONLY_MOVE_BITS = {*_MEMORY, "selp", "neg", "abs", "copysign"}
_ENDS_A_RUN = {"bra", "brx", "ret", "exit"}
_NOT_GLOBAL = re.compile(r"\.(shared|local|param|const)\b")


def issues(opcode):
    """In all, and of the float64 unit."""
    name, *parts = opcode.split(".")
    if name in _FREE or "param" in parts:
        return 0, 0
    is_wide = bool({"s64", "u64", "b64"} & set(parts))
    if name in _SLOW:
        kind = next((part for part in parts if part in _SLOW_ISSUES), "wide" if is_wide else "narrow")
        return _SLOW_ISSUES[kind], _SLOW_FLOAT64_ISSUES * (kind == "f64")
    if "f64" in parts:
        return 1, int(name not in _ONLY_MOVE_BITS)
    if not is_wide or name in _MEMORY or name == "cvt":
        return 1, 0
    return _WIDE_PRODUCT_ISSUES if name in ("mul", "mad") else _WIDE_ISSUES, 0


class Sites:
    def __init__(self):
        self.costs = []  # For each site: its instructions, issues and float64 issues.
        self._run = None

    def _new(self):
        self.costs.append([0, 0, 0])
        return len(self.costs) - 1

    def end_run(self):
        self._run = None

    def before(self, opcode):
        """C to run before an instruction, whether or not its guard holds."""
        code = ""
        if self._run is None:
            self._run = self._new()
            code = f"++vgpu.visits[{self._run}];"
        self.costs[self._run] = list(map(sum, zip(self.costs[self._run], (1, *issues(opcode)), strict=True)))
        if opcode.partition(".")[0] in _ENDS_A_RUN:
            self.end_run()
        return code

    def access(self, opcode):
        """C to run once the pointer `p` is known."""
        if _NOT_GLOBAL.search(opcode):
            return ""
        return f"vgpu_touch({self._new()}, {'READS' if opcode.startswith('ld') else 'WRITES'}, (void*)p);"
