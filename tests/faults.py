"""The `parerg` command, with a fault at a chosen point, so that no test depends on timing.

    python tests/faults.py FAULT POINT COUNT solve ...

The last rank meets FAULT when it comes to POINT for the COUNTth time. The points are `tick`,
where a method offers its progress inside a level, and `level`, where one is finished. The faults
are a signal's name, `exception`, `wait`, which holds the run until a signal asks it to stop, and
`stall`, one long call that hears no signal. The last two say "waiting".
"""

import ctypes
import itertools
import os
import signal
import sys
import time

from parerg.cli import main, solve


def strike(fault, args):
    if fault == "exception":
        raise ZeroDivisionError("a planted fault")
    if fault in ("wait", "stall"):
        print("waiting", file=sys.stderr, flush=True)
        while fault == "stall":
            ctypes.PyDLL(None).sleep(1000)
        while not args.stop_requested():
            time.sleep(0.05)
    else:
        os.kill(os.getpid(), signal.Signals[f"SIG{fault}"])


def plant(fault, point, count, args):
    from parerg.driver.supervise import Supervisor
    from parerg.parallel.runtime import MPI

    original, visits = getattr(Supervisor, point), itertools.count(1)

    def faulty(*arguments):
        if callable(arguments[-1]) and next(visits) == int(count):
            if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
                strike(fault, args)
            arrived = MPI.COMM_WORLD.Ibarrier()
            while not arrived.Test():  # A barrier would keep a core busy.
                time.sleep(0.01)
        original(*arguments)

    setattr(Supervisor, point, faulty)


if __name__ == "__main__":
    run = solve.run
    # MPI must not start before `main` has set the process up.
    solve.run = lambda args: plant(*sys.argv[1:4], args) or run(args)
    sys.exit(main.main(sys.argv[4:]))
