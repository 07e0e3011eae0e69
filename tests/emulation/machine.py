"""The state of the emulated device, which tests set and read."""

import threading
from dataclasses import dataclass, field


def _card(processors, float64_slowdown, clock, memory_clock, bus_width):
    return {
        "MultiProcessorCount": processors,
        "SingleToDoublePrecisionPerfRatio": float64_slowdown,
        "ClockRate": clock,
        "MemoryClockRate": memory_clock,
        "GlobalMemoryBusWidth": bus_width,
    }


# The default is tiny, so that small inputs fill it. The others have the attributes of real cards.
TINY_CARD = _card(2, 2, 1_410_000, 1_215_000, 96)
SERVER_CARD = _card(108, 2, 1_410_000, 1_215_000, 5120)
CONSUMER_CARD = _card(84, 64, 1_860_000, 10_501_000, 384)


class _Local(threading.local):
    device_id = 0


@dataclass
class Machine:
    capacity: int = 1 << 32
    reported_capacity: int | None = None  # To lie about, as when another process takes the memory first.
    attributes: dict = field(default_factory=lambda: dict(TINY_CARD))  # Read when the back end is first used.
    skipped_kernels: tuple = ()  # Launches whose names start with one of these are recorded, but not run.
    skipped_arguments: list = field(default_factory=list)  # The last two of each such launch.
    full_devices: tuple = ()  # Nothing can be allocated on these.
    allocator: object = None  # In the place of the default pool's.
    stream: int = 0
    streams: set = field(default_factory=set)  # Those that kernels ran on.
    stream_waits: list = field(default_factory=list)  # Who waited, for whom, and after how many launches.
    pinned: int = 0
    plans: int = 0
    memory_queries: int = 0
    used: int = 0
    peak: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    launches: list = field(default_factory=list)
    compilations: list = field(default_factory=list)
    local: threading.local = field(default_factory=_Local)

    @property
    def device_id(self):
        return self.local.device_id

    def reset(self):
        """Arrays of earlier tests may still be alive, so `used` carries over."""
        self.__dict__.update(Machine(used=self.used, peak=self.used).__dict__)


machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    compute_capability = "emulated"

    def __init__(self, device=None):
        self.id = machine.device_id if device is None else device
        self.attributes = machine.attributes

    def __enter__(self):
        self._previous, machine.local.device_id = machine.device_id, self.id
        return self

    def __exit__(self, *_):
        machine.local.device_id = self._previous
