"""The kinds of fault drill. Each makes a trial from a workload's name and a random generator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random

from faults import Fault
from networks import NamespacedCluster, ProxiedCluster
from trials import Trial
from workers import Cluster
from workloads import ITERATIONS

Schedule = Callable[[str, Random], Trial]


def at(action: str, point: str, chance: Random) -> Fault:
    return Fault(action, point, victim=chance.randrange(60))


def in_iterations(actions: list[str], chance: Random) -> tuple[Fault, ...]:
    numbers = sorted(chance.sample(range(1, ITERATIONS + 1), len(actions)))
    return tuple(
        at(action, f"{chance.choice(['iteration', 'copied'])}:{number}", chance)
        for action, number in zip(actions, numbers, strict=True)
    )


def once(action: str, point: str, workload: str, chance: Random) -> Trial:
    return Trial(workload, (at(action, point.format(chance.randint(1, ITERATIONS)), chance),))


def during_recovery(action: str, workload: str, chance: Random) -> Trial:
    # Only the heir of the lost partitions reloads, and a hash of its address decides who that is.
    second = chance.choice([at(action, "recovery", chance), Fault(action, "reload", victim=None)])
    return Trial(workload, (*in_iterations(["kill"], chance), second))


def at_random(action: str, workload: str, chance: Random) -> Trial:
    times = sorted(chance.random() for _ in range(2))
    return Trial(workload, tuple(replace(at(action, "result", chance), time=t) for t in times))


def down_to_one(workload: str, chance: Random) -> Trial:
    # With more workers than copies, the last one can finish only if lost copies were made again.
    return Trial(workload, in_iterations(["kill"] * 4, chance), workers=5)


def returning(action: str, network: type[Cluster], workload: str, chance: Random) -> Trial:
    # The kill makes the survivors read their logs, and so shows any harm from the one that woke.
    first, *later = in_iterations([action, "wake", "kill"], chance)
    if action == "cut_from_peers":
        # Once its copies are made it can still vote, and the stratum might commit.
        first = replace(first, point=first.point.replace("copied", "iteration"))
    return Trial(workload, (first, *later), network=network)


MOMENTS = {
    "during load": "load",
    "mid-stratum": "iteration:{}",
    "between replication and commit": "copied:{}",
    "while results stream": "result",
}

SCHEDULES: dict[str, Schedule] = {}
for name, action in (("kill -9", "kill"), ("SIGSTOP", "freeze")):
    for moment, point in MOMENTS.items():
        SCHEDULES[f"{name} {moment}"] = partial(once, action, point)
    SCHEDULES[f"{name} during recovery from a kill"] = partial(during_recovery, action)
    SCHEDULES[f"{name} at random times"] = partial(at_random, action)
SCHEDULES |= {
    "five workers killed down to one": down_to_one,
    "frozen, wakes late, then a kill": partial(returning, "freeze", Cluster),
    "stalled proxy, mended, then a kill": partial(returning, "cut", ProxiedCluster),
    "partition from all, mended, then a kill": partial(returning, "cut", NamespacedCluster),
    "partition from peers, mended, then a kill": partial(
        returning, "cut_from_peers", NamespacedCluster
    ),
}


def vary(trial: Trial, chance: Random) -> Trial:
    """The same faults on another layout."""
    settings = (chance.choice(["partitions=0", "partitions=9"]),)
    # Faults at random times may come together, and two copies do not survive that.
    if all(fault.time is None for fault in trial.faults):
        settings += (chance.choice(["replication=2", "replication=3"]),)
    return replace(
        trial,
        workers=max(trial.workers, chance.choice([3, 4])),
        threads=chance.choice([1, 2]),
        settings=settings,
        workers_read=chance.choice([False, True]),
    )
