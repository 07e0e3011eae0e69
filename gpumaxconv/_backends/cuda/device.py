"""A device's speed, estimated from its attributes and from counts of instructions. None of it is measured."""

import math
from typing import Any, NamedTuple

from gpumaxconv._backends.protocol import Costs

LAUNCH_SECONDS, WAIT_SECONDS = 1e-5, 5e-5
MOST_IDLE_SECONDS = 4 * LAUNCH_SECONDS  # If a block to an item loses more, a step is spread over the device.
PAIR_INSTRUCTIONS = 2.4  # In the direct kernel's inner loop, for float32.
SEARCH_WARPS = 12  # On a multiprocessor. With more, its registers would spill.
_THREADS_PER_PROCESSOR = 1024
_LANES = 64  # Per multiprocessor, for a maximum. Some cards add and multiply in twice as many.
_INT64_INSTRUCTIONS = 3  # For one operation.
_INDEX_SLOWDOWN = 3  # A pair also takes two comparisons and a selection.
# A display's watchdog ends a launch after about 2 s, and the screen stands still until then.
_LONGEST_LAUNCH_SECONDS, _WATCHED_LAUNCH_SECONDS = 0.1, 0.05
_MODEST_CLOCK, _MODEST_FLOAT64_SLOWDOWN = 1_400_000, 32
_MODEST_BANDWIDTH = 1e10  # Bytes a second, for each multiprocessor.


class Device(NamedTuple):
    processors: int
    instruction_seconds: float  # Per thread's instruction, when the device is full.
    float64_slowdown: float
    byte_seconds: float
    launch_seconds: (
        float  # The most that one is meant to take. The host waits between, and sees Ctrl-C there.
    )

    def pair_seconds(self, dtype: Any, indices: bool = False) -> float:
        instructions = PAIR_INSTRUCTIONS
        if dtype.itemsize == 8:  # A pair has two such operations.
            instructions += 2 * (self.float64_slowdown if dtype.kind == "f" else _INT64_INSTRUCTIONS)
        return instructions * self.instruction_seconds * (_INDEX_SLOWDOWN if indices else 1)

    def idle_seconds(self, items: int, seconds: float) -> float:
        """What work of so many seconds loses if each item has only one block."""
        return seconds * max(0, self.processors / items - 1)

    def launch_pairs(self, dtype: Any, indices: bool) -> int:
        return int(self.launch_seconds / self.pair_seconds(dtype, indices))

    @property
    def resident_warps(self) -> int:
        """Enough to fill the device."""
        return SEARCH_WARPS * self.processors

    @property
    def resident_threads(self) -> int:
        """Enough to fill the device with a kernel of few registers."""
        return _THREADS_PER_PROCESSOR * self.processors

    @property
    def step_seconds(self) -> float:
        """Of the search. A warp's step is some ten instructions, one or two of them in float64."""
        return 32 * (10 + 1.5 * self.float64_slowdown) * self.instruction_seconds

    @property
    def costs(self) -> Costs:
        """Each is the bytes that a kernel moves, or the instructions that it takes, for one unit of work."""
        return Costs(
            pass_call=LAUNCH_SECONDS,
            pass_entry=24 * self.byte_seconds,
            fft_entry=400 * self.byte_seconds + 170 * self.float64_slowdown * self.instruction_seconds,
            term=(16 + 20 * self.float64_slowdown) * self.instruction_seconds,
            shifted_byte=2 * self.instruction_seconds,
            wait=WAIT_SECONDS,
            sample=4 * WAIT_SECONDS,
            move=(6 + 2 * self.float64_slowdown) * self.instruction_seconds,
            visit=40 * self.processors * self.instruction_seconds,  # One block does it all.
            floods=False,
            index_map=200 * self.instruction_seconds,
            envelope_entry=30 * self.byte_seconds + 20 * self.float64_slowdown * self.instruction_seconds,
            envelope_lines=1,  # Bands fill the device, however few the lines.
            uneven_listing=0,
            sequences=16 * self.processors,
            trellis_pairs=1 << 28,
        )


def describe_device(attributes: dict[str, int]) -> Device:
    """Clock rates are in kHz. A driver that lacks an attribute gets a modest card's value."""
    processors = attributes["MultiProcessorCount"]
    clock = 1e3 * (attributes.get("ClockRate") or _MODEST_CLOCK)
    transfers_per_second = 2 * 1e3 * attributes.get("MemoryClockRate", 0)
    bus_bytes = attributes.get("GlobalMemoryBusWidth", 0) / 8
    bandwidth = transfers_per_second * bus_bytes or _MODEST_BANDWIDTH * processors
    # Cards that report more have twice the lanes for float32.
    slowdown = min(attributes.get("SingleToDoublePrecisionPerfRatio") or math.inf, _MODEST_FLOAT64_SLOWDOWN)
    longest = _WATCHED_LAUNCH_SECONDS if attributes.get("KernelExecTimeout", 1) else _LONGEST_LAUNCH_SECONDS
    return Device(processors, 1 / (processors * _LANES * clock), slowdown, 1 / bandwidth, longest)
