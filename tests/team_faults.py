"""The `parerg` command, with a fault inside one team's work, so that no test depends on timing.

    python tests/team_faults.py FAULT STRUCK ENDLESS solve ...

At its first pole, the team of number STRUCK meets FAULT. Those in the list ENDLESS, such as `0,2`,
then repeat their elimination for ever, so the run ends only if they hear of the fault in there.

    USR1, TERM, INT   The team's last rank gets this signal.
    no-room           The team has to pivot, and is told that no memory is free.
    memory            An allocation fails on all of the team's ranks.
    last-memory       An allocation fails on its last rank.
    exception         Its last rank raises an exception that parerg does not expect.
    none              Nothing happens.
"""

import os
import signal
import sys

# Messages cost nothing and blocks are narrow, so that the fronts of small problems span the ranks.
NARROW_BLOCKS = {"BLOCK": 4, "STAGE_SECONDS": 0, "SECONDS_PER_BYTE": 0}


def strike(fault, own, z, comm):
    import numpy as np

    from parerg.greens import pencil
    from parerg.parallel.memory import Memory

    last = comm.rank == comm.size - 1
    if fault == "no-room":
        pencil.available = lambda _comm: Memory(0, 0)
        own.until_stable(z.real[:1] + 1e-30j, lambda *_: True, plain=False, last=False)
    elif fault == "memory" or (fault == "last-memory" and last):
        np.empty(2**56)
    elif fault == "exception" and last:
        raise ZeroDivisionError("a planted fault")
    elif fault.isupper() and last:
        os.kill(os.getpid(), signal.Signals[f"SIG{fault}"])


def plant(fault, struck, endless):
    from parerg.greens.pencil import Pencil
    from parerg.greens.shared import SharedPencils
    from parerg.linalg.selinv import mapping

    vars(mapping).update(NARROW_BLOCKS)
    share, select, pending, teams = SharedPencils.each, Pencil.select, [fault], None

    def sharing(self, *arguments):
        nonlocal teams
        teams = self.teams
        return share(self, *arguments)

    def selecting(self, z, *arguments, **named):
        if teams.index == int(struck) and pending:
            strike(pending.pop(), self, z, teams.comm)
        while str(teams.index) in endless.split(","):
            select(self, z, *arguments, **named)
        return select(self, z, *arguments, **named)

    SharedPencils.each, Pencil.select = sharing, selecting


if __name__ == "__main__":
    from parerg.cli import main, solve

    run = solve.run
    # MPI must not start before `main` has set the process up.
    solve.run = lambda args: plant(*sys.argv[1:4]) or run(args)
    sys.exit(main.main(sys.argv[4:]))
