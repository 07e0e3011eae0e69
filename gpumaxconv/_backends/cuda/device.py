"""A device's speed, estimated from its attributes and from counts of instructions. None of it is measured."""

from typing import Any, NamedTuple

from gpumaxconv._backends.protocol import Costs

LAUNCH_SECONDS, WAIT_SECONDS = 1.2e-5, 5e-5
PAIR_INSTRUCTIONS = 2.4  # In the direct kernel's inner loop, for float32.
_WARPS_PER_PROCESSOR = 16
_LANES = 64  # Per multiprocessor, for a maximum. Some cards add and multiply in twice as many.


class Device(NamedTuple):
    processors: int
    instruction_seconds: float  # Per thread's instruction, when the device is full.
    float64_slowdown: float
    byte_seconds: float

    def pair_seconds(self, dtype: Any, indices: bool = False) -> float:
        wide = 0 if dtype.itemsize == 4 else 2 * self.float64_slowdown if dtype.kind == "f" else 6
        return (PAIR_INSTRUCTIONS + wide) * self.instruction_seconds * (3 if indices else 1)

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
        return Costs(
            pass_call=LAUNCH_SECONDS,
            pass_entry=24 * self.byte_seconds,
            fft_entry=600 * self.byte_seconds + 300 * self.float64_slowdown * self.instruction_seconds,
            shifted_byte=2 * self.instruction_seconds,
            sample=10 * WAIT_SECONDS,
            move=(6 + 2 * self.float64_slowdown) * self.instruction_seconds,
            visit=40 * self.processors * self.instruction_seconds,  # One block does it all.
            route=200 * self.instruction_seconds,
            envelope_entry=1e-6,
            envelope_lines=32 * self.resident_warps,
            uneven_sweep=0,
            sequences=16 * self.processors,
            trellis_pairs=1 << 28,
        )


def describe_device(attributes: dict[str, int]) -> Device:
    """Clock rates are in kHz. A driver that lacks an attribute gets a modest card's value."""
    processors = attributes["MultiProcessorCount"]
    clock = 1e3 * (attributes.get("ClockRate") or 1_400_000)
    bandwidth = 250 * attributes.get("MemoryClockRate", 0) * attributes.get("GlobalMemoryBusWidth", 0)
    slowdown = attributes.get("SingleToDoublePrecisionPerfRatio") or 32
    return Device(
        processors, 1 / (processors * _LANES * clock), slowdown, 1 / (bandwidth or 1e10 * processors)
    )
