"""What all benchmarks share: fair timing, and a table that names the hardware."""

import platform
import statistics
import time
from pathlib import Path

import jax

from jaxins.runtime.devices import core_count

jax.config.update("jax_enable_x64", True)


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(contenders, rounds=5):
    """Median warm seconds, with the rounds interleaved so that all meet the same machine noise."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            seconds[name].append(timed(function)[0])
    return {name: statistics.median(times) for name, times in seconds.items()}


def hardware():
    cpu, description = platform.processor(), Path("/proc/cpuinfo")
    if description.exists():
        names = [line for line in description.read_text().splitlines() if "model name" in line]
        cpu = names[0].split(":")[1].strip() if names else cpu
    return (
        f"{cpu}, {core_count()} cores; JAX {jax.__version__} on {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}"
    )


def print_table(title, header, rows):
    print(f"\n## {title}\n\n{hardware()}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")


def insist(holds, failure):
    if not holds:
        raise SystemExit(f"FAILED: {failure}")
