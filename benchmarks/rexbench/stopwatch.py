"""`stopwatch.py REPORT SECONDS COMMAND...` runs a command and reports its times and peak memory.

A child's peak memory starts from its parent's, so the parent has to be a small process like this.
"""

import json
import os
import resource
import signal
import sys
import time


def peak_bytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    report, limit, *command = sys.argv[1:]
    start = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ)
    signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    _, status, usage = os.wait4(child, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - start
    cpu_seconds = usage.ru_utime + usage.ru_stime
    with open(report, "w") as file:
        json.dump(
            [os.waitstatus_to_exitcode(status), seconds, peak_bytes(usage), cpu_seconds], file
        )


if __name__ == "__main__":
    main()
