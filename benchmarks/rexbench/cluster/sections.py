"""The sections of the report."""

from collections.abc import Callable
from dataclasses import dataclass

from rexbench.cluster import costs, failure, scaling, spilling, traffic
from rexbench.cluster.bench import Bench


@dataclass(frozen=True)
class Section:
    title: str
    report: Callable[[Bench], str]


# Those that compare elapsed times come first, so that their runs take turns and are not reused.
SECTIONS = {
    "speed": Section("Two workers against one process", costs.speed),
    "replication": Section("The cost of replication", costs.replication),
    "spilling": Section("Under a memory limit", spilling.report),
    "failure": Section("Losing a worker", failure.report),
    "memory": Section("Memory of a worker", costs.memory),
    "scaling": Section("From one worker to eight", scaling.report),
    "stratum": Section("A near-empty stratum", costs.stratum),
    "bytes": Section("Bytes sent", traffic.report),
}
