"""The state of the emulated device, which tests set and read."""

import os
import threading
from dataclasses import dataclass, field


@dataclass
class Machine:
    capacity: int = 1 << 32
    reported_capacity: int | None = None  # To lie about, as when another process takes the memory first.
    reversed_threads: bool = field(default_factory=lambda: os.environ.get("EMULATE_REVERSED") == "1")
    used: int = 0
    peak: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    launches: list = field(default_factory=list)
    compilations: list = field(default_factory=list)
    local: threading.local = field(default_factory=threading.local)

    @property
    def device_id(self):
        return getattr(self.local, "device_id", 0)

    def reset(self):
        """Arrays of earlier tests may still be alive, so `used` carries over."""
        self.__dict__.update(Machine(used=self.used, peak=self.used).__dict__)


machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = machine.device_id if device is None else device
        self.attributes = {"MultiProcessorCount": 2}

    def __enter__(self):
        self._previous, machine.local.device_id = machine.device_id, self.id
        return self

    def __exit__(self, *_):
        machine.local.device_id = self._previous
