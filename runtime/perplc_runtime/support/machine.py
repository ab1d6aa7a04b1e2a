"""How many cores and how much memory this process may use: the machine's, less what a container or batch job withholds.

Linux states a container's share in the files of its control group (cgroup), in version 1 or 2 of their layout. A limit
on any group above that one applies too.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator


def cpu_count() -> int:
    """The cores that this process may run on, or its CPU quota rounded up if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min([cores, *cpu_quotas()]))


@functools.cache
def usable_memory() -> int:
    """80% of the least of: the physical memory, the container's share of it, and the cap on address space."""
    if sys.platform == "win32":
        amounts = windows_memory()
    else:
        import resource

        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        amounts = [physical, resource.getrlimit(resource.RLIMIT_AS)[0], *memory_quotas()]
    return min((amount for amount in amounts if amount > 0), default=1 << 40) * 4 // 5


@functools.cache
def cpu_quotas(root: str = "/") -> tuple[float, ...]:
    """The number of cores' worth of time that each control group with a quota allows."""
    quotas = []
    for folder in _group_folders("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match _numbers(folder, names):
                case [quota, period] if quota > 0 and period > 0:
                    quotas.append(quota / period)
    return tuple(quotas)


def memory_quotas(root: str = "/") -> list[int]:
    """The bytes that each control group with a limit allows."""
    names = ("memory.max", "memory.limit_in_bytes")
    return [size for folder in _group_folders("memory", root) for name in names for size in _numbers(folder, [name])]


def windows_memory() -> list[int]:
    """The physical memory and the size of the address space, from Windows' `GlobalMemoryStatusEx`."""
    import ctypes
    import struct

    # MEMORYSTATUSEX: its own size, the load, then the total and the free part of memory, page file and address space.
    layout = struct.Struct("<2I7Q")
    status = ctypes.create_string_buffer(layout.pack(layout.size, *[0] * 8), layout.size)
    if not vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(status):
        return []
    _, _, physical, _, _, _, address_space, _, _ = layout.unpack(status.raw)
    return [physical, address_space]


def _group_folders(controller: str, root: str) -> Iterator[str]:
    """The folders of this process's group and of those above it. A container often sees only the topmost."""
    with contextlib.suppress(OSError, ValueError), open(os.path.join(root, "proc/self/cgroup")) as listing:
        for _, controllers, group in (line.strip().split(":", 2) for line in listing):
            # Version 2 has one tree and lists no controller. Version 1 mounts a tree under either name.
            if not controllers or controller in controllers.split(","):
                steps = group.rstrip("/").split("/")
                for tree in dict.fromkeys([controllers, controller] if controllers else [""]):
                    for end in range(len(steps)):
                        yield os.path.join(root, "sys/fs/cgroup", tree, *steps[: end + 1])


def _numbers(folder: str, names: list[str]) -> list[int]:
    """The integers in these files. There are none if a file is missing or says `max`."""
    numbers: list[int] = []
    try:
        for name in names:
            with open(os.path.join(folder, name)) as file:
                numbers += map(int, file.read().split())
    except (OSError, ValueError):
        return []
    return numbers
