"""The `rex` command."""

import os
import signal
import sys
from contextlib import suppress

from rex import _native


def main() -> int:
    # The command handles Ctrl-C itself, and Python would raise KeyboardInterrupt afterwards.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    status = _native.command(["rex", *sys.argv[1:]])
    if "rex._shipping" in sys.modules:
        # A worker's threads may be in Python code, and would abort an interpreter being torn down.
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)
    return status


if __name__ == "__main__":
    sys.exit(main())
