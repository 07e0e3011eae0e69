"""What each launch executed and touched. These are counts, and model.py turns them into estimates."""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.virtual_gpu import toolchain

COUNTS = (
    "instructions",
    "longest",
    "sectors",
    "block_sectors",
    "issues",
    "float64_issues",
)  # As in counters.c.
_USUAL_REGISTERS = 32


class Record(NamedTuple):
    name: str
    blocks: int
    threads: int  # In a block.
    instructions: int  # Of PTX, over all threads.
    longest: int  # The most that one thread executed.
    sectors: int  # Of 32 bytes of global memory, counted for each request of a warp.
    block_sectors: int  # Counted once for each block that reads them, and once for each that writes.
    issues: int  # By warps, of machine instructions. See sites.py.
    float64_issues: int
    dynamic_bytes: int = 0  # Of shared memory.
    static_bytes: int = 0
    ptx: str | None = None  # The kernel's module. CuPy's wheel embeds CUB's as something ptxas does not take.

    def __repr__(self):
        return f"Record({', '.join(f'{name}={getattr(self, name)!r}' for name in self._fields[:-1])})"

    def resources(self, architecture):
        """A thread's registers and a block's bytes of shared memory, as ptxas allots them."""
        if self.ptx is None:
            return _USUAL_REGISTERS, self.static_bytes + self.dynamic_bytes
        report = _assembled(self.ptx, self.name, architecture)
        static = sum(map(int, re.findall(r"(\d+) bytes smem", report)))
        return int(re.search(r"Used (\d+) registers", report)[1]), static + self.dynamic_bytes


def _assembled(ptx, name, architecture):
    def write(path):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "kernel.ptx")
            source.write_text(ptx)
            options = f"-arch=sm_{architecture}", "-v", "-e", name, "-o", source.with_suffix(".cubin")
            path.write_text(
                toolchain.run(toolchain.cuda_folder() / "bin" / "ptxas", *options, source, log=True)
            )

    return toolchain.cached(f"{architecture} {name} {ptx}", ".txt", write).read_text()
