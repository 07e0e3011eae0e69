"""A small model of a card, which turns the counts of a profile into estimated times. Nothing is measured.

A launch takes the greatest of three times:

- memory: each block's distinct sectors come at the card's bandwidth, and every request's at the cache's;
- issue: a multiprocessor issues four instructions a cycle, and float64 ones at their own rate;
- the longest thread: an instruction waits for the one before, and only resident warps overlap.
"""

import math
from typing import NamedTuple

SECTOR_BYTES, WARP = 32, 32
ISSUES_PER_CYCLE, CACHE_SECTORS_PER_CYCLE = 4, 2  # Of a multiprocessor.
LATENCY_CYCLES = 6
REGISTERS, REGISTER_STEP, RESERVED_SHARED_BYTES = 1 << 16, 8, 1024
LAUNCH_SECONDS, WAIT_SECONDS = 1e-5, 5e-5  # The host's.


class Times(NamedTuple):
    memory: float
    issue: float
    thread: float


class Card(NamedTuple):
    name: str
    architecture: int
    processors: int
    clock: float  # In hertz.
    bandwidth: float  # In bytes a second.
    float64_lanes: int  # These four are a multiprocessor's.
    most_warps: int
    most_blocks: int
    shared_bytes: int
    float64_slowdown: int
    has_watchdog: bool = False

    def scaled(self, processors):
        """A slice of the card, which a smaller input fills as well."""
        return self._replace(processors=processors, bandwidth=self.bandwidth * processors / self.processors)

    def resident_blocks(self, record):
        """On one multiprocessor."""
        registers, shared_bytes = record.resources(self.architecture)
        warp_registers = WARP * REGISTER_STEP * math.ceil(registers / REGISTER_STEP)
        warps = min(self.most_warps, REGISTERS // warp_registers)
        by_warps = warps // math.ceil(record.threads / WARP)
        by_shared_memory = self.shared_bytes // (shared_bytes + RESERVED_SHARED_BYTES)
        return max(1, min(self.most_blocks, by_warps, by_shared_memory))

    def times(self, record):
        busy = min(record.blocks, self.processors)
        resident_blocks = min(record.blocks, self.processors * self.resident_blocks(record))
        resident_warps = resident_blocks * math.ceil(record.threads / WARP)
        cache_cycles = record.sectors / CACHE_SECTORS_PER_CYCLE / busy
        issue_cycles = max(
            record.issues / ISSUES_PER_CYCLE, record.float64_issues * WARP / self.float64_lanes
        )
        serial_instructions = max(record.longest, record.issues / resident_warps)
        return Times(
            memory=max(record.block_sectors * SECTOR_BYTES / self.bandwidth, cache_cycles / self.clock),
            issue=issue_cycles / busy / self.clock,
            thread=serial_instructions * LATENCY_CYCLES / self.clock,
        )

    def seconds(self, records):
        """On the device alone."""
        return sum(max(self.times(record)) for record in records)

    def call_seconds(self, records, waits):
        """With the host's part. It prepares a launch while the one before runs."""
        return waits * WAIT_SECONDS + sum(max(LAUNCH_SECONDS, *self.times(record)) for record in records)


A100 = Card("A100", 80, 108, 1.41e9, 1555.2e9, 32, 64, 32, 164 << 10, 2)
RTX_4090 = Card("RTX 4090", 89, 128, 2.52e9, 1008e9, 2, 48, 24, 100 << 10, 64, has_watchdog=True)
LAPTOP = Card("RTX 3050 Laptop", 86, 16, 1.5e9, 192e9, 2, 48, 16, 100 << 10, 64, has_watchdog=True)
