"""A device's speed, estimated from its attributes and from counts of instructions. None of it is measured."""

from typing import Any, NamedTuple

from gpumaxconv._backends.protocol import Costs

LAUNCH_SECONDS, WAIT_SECONDS = 1.2e-5, 5e-5
PAIR_INSTRUCTIONS = 2.4  # In the direct kernel's inner loop, for float32.
_WARPS_PER_PROCESSOR = 16
_LANES = 64  # Per multiprocessor, for a maximum. Some cards add and multiply in twice as many.
_INT64_INSTRUCTIONS = 3  # For one operation.
_INDEX_SLOWDOWN = 3  # A pair also takes two comparisons and a selection.
_MODEST_CLOCK, _MODEST_FLOAT64_SLOWDOWN = 1_400_000, 32
_MODEST_BANDWIDTH = 1e10  # Bytes a second, for each multiprocessor.


class Device(NamedTuple):
    processors: int
    instruction_seconds: float  # Per thread's instruction, when the device is full.
    float64_slowdown: float
    byte_seconds: float

    def pair_seconds(self, dtype: Any, indices: bool = False) -> float:
        instructions = PAIR_INSTRUCTIONS
        if dtype.itemsize == 8:  # A pair has two such operations.
            instructions += 2 * (self.float64_slowdown if dtype.kind == "f" else _INT64_INSTRUCTIONS)
        return instructions * self.instruction_seconds * (_INDEX_SLOWDOWN if indices else 1)

    @property
    def resident_warps(self) -> int:
        """Enough to fill the device."""
        return _WARPS_PER_PROCESSOR * self.processors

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
            fft_entry=600 * self.byte_seconds + 300 * self.float64_slowdown * self.instruction_seconds,
            term=(16 + 20 * self.float64_slowdown) * self.instruction_seconds,
            shifted_byte=2 * self.instruction_seconds,
            wait=WAIT_SECONDS,
            sample=10 * WAIT_SECONDS,
            move=(6 + 2 * self.float64_slowdown) * self.instruction_seconds,
            visit=40 * self.processors * self.instruction_seconds,  # One block does it all.
            floods=False,
            index_map=200 * self.instruction_seconds,
            envelope_entry=1e-6,
            envelope_lines=32 * self.resident_warps,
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
    slowdown = attributes.get("SingleToDoublePrecisionPerfRatio") or _MODEST_FLOAT64_SLOWDOWN
    return Device(processors, 1 / (processors * _LANES * clock), slowdown, 1 / bandwidth)
