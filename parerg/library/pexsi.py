"""libparerg_pexsi: the real matrices of PEXSI's interface. `native/pexsi.calls` lists the calls.

The first ranks of a plan hold consecutive columns, and all its ranks solve. The calls that
retrieve a result do not communicate, since hosts make them on those first ranks alone.
"""

from __future__ import annotations

import sys

import numpy as np

from parerg.driver.call import check_alike
from parerg.errors import InputError, ParergError
from parerg.library.counting import Counter
from parerg.library.handle import Stop, communicator, one_line
from parerg.library.pointer import Pointer
from parerg.library.routing import Pattern
from parerg.library.session import Answer, Matrices, Piece, lasting_session
from parerg.parallel.comm import collective_errors
from parerg.reuse import Reuse


class Plan:
    """The state behind a `PPEXSIPlan`, whose matrices lie on the first `rows` x `columns` ranks."""

    def __init__(self, comm: int, rows: int, columns: int) -> None:
        self._session = lasting_session(communicator(comm))
        self._comm, self._holders = self._session.comm, rows * columns
        if min(rows, columns) < 1 or self._holders > self._comm.size:
            grid = f"a grid of {rows} x {columns} does not fit in {self._comm.size} ranks"
            raise Stop(f"PPEXSIPlanInitialize: {grid}", self._comm.rank)
        self._matrices: Matrices | None = None
        self._counter: Counter | None = None
        self._answer: Answer | None = None
        self._unread = False  # whether this rank has passed entries though it is no holder
        self._has_failed = False

    def load_real_hs_matrix(
        self,
        _options: Pointer,
        n: int,
        _total: int,
        entries: int,
        columns: int,
        starts: Pointer,
        rows: Pointer,
        H: Pointer,
        orthonormal: int,
        S: Pointer,
    ) -> None:
        """Take H and S. Collective."""
        self._matrices = self._counter = self._answer = None
        self._has_failed = False
        holds = self._comm.rank < self._holders and columns != 0
        self._unread = entries > 0 and not holds
        before, pieces = self._comm.exscan(columns if holds else 0) or 0, []
        with collective_errors(self._comm):
            if holds:
                ends = starts.copy(columns + 1) if columns > 0 else None
                if ends is None or ends[0] != 1:
                    raise InputError("the column pointers must count from 1")
                pattern = Pattern(n, before + np.arange(1, columns + 1), ends, rows.copy(entries))
                overlap = None if orthonormal else S.view(entries)
                pieces.append(Piece(0, 1.0, pattern, H.view(entries), overlap))
        self._matrices = self._session.load(pieces)

    def inertia_count_real_matrix(
        self, _options: Pointer, count: int, energies: Pointer, below: Pointer
    ) -> None:
        """Give the number of eigenvalues below each energy, with no factor for spin. Collective."""
        with collective_errors(self._comm):
            asked = energies.copy(count)
            if not np.isfinite(asked).all():
                raise InputError("an energy of the inertia count is not a finite number")
        check_alike(self._comm, asked.tolist())
        if count:
            below.write(self._counting().below(asked))

    def calculate_fermi_operator_real(
        self, options: Pointer, mu: float, _wanted: float, electrons: Pointer, slope: Pointer
    ) -> None:
        """Solve at this mu, and give the count of electrons N and dN/dmu. Collective."""
        electrons.write(self._solve(options, mu=mu)["electrons"])
        degeneracy, kT = options.view(2).tolist()
        slope.write(self._counting().slope(mu, kT, degeneracy))

    def dft_driver(
        self,
        options: Pointer,
        wanted: float,
        mu: Pointer,
        electrons: Pointer,
        lowest: Pointer,
        highest: Pointer,
        counts: Pointer,
        solves: Pointer,
    ) -> None:
        """Do as `dft_driver2`, and give a bracket of mu, which hosts only pass back. Collective."""
        self.dft_driver2(options, wanted, mu, electrons, counts)
        found, kT = self._solved().numbers["mu"], options.view(2)[1]
        lowest.write(found - kT)
        highest.write(found + kT)
        solves.write(1)

    def dft_driver2(
        self, options: Pointer, wanted: float, mu: Pointer, electrons: Pointer, counts: Pointer
    ) -> None:
        """Solve for the `wanted` electrons, and give mu and the count reached. Collective."""
        numbers = self._solve(options, electrons=wanted)
        mu.write(numbers["mu"])
        electrons.write(numbers["electrons"])
        counts.write(0)  # the rounds of inertia counts, of which parerg's own search has none

    def retrieve_real_dft_matrix(
        self,
        rho: Pointer,
        W: Pointer,
        F: Pointer,
        energy: Pointer,
        trace: Pointer,
        free_energy: Pointer,
    ) -> None:
        """Give rho, W, F, Tr(rho H), Tr(W S) and the free energy.

        Hosts use F only in Tr(F S) = free energy - mu N. Ours is the multiple of rho with that
        trace.
        """
        self.retrieve_real_dm(rho, energy)
        self.retrieve_real_edm(None, W, trace)
        answer = self._solved()
        free, mu, electrons = (answer.numbers[x] for x in ("free_energy", "mu", "electrons"))
        for values in answer.rho if F.address else ():
            F.write(values * (free / electrons - mu if electrons else 0.0))
        free_energy.write(free)

    def retrieve_real_dm(self, rho: Pointer, energy: Pointer) -> None:
        """Give rho and Tr(rho H)."""
        self._retrieve(self._solved().rho, rho, energy)

    def retrieve_real_edm(self, _options: Pointer | None, W: Pointer, trace: Pointer) -> None:
        """Give W and Tr(W S), which is the band energy too."""
        self._retrieve(self._solved().W, W, trace)

    def finalize(self) -> None:
        """Do nothing: the session stays for the host's next plan."""

    def failed(self, error: ParergError) -> int:
        """Print the cause once, since the interface has no place for it, and return `info`."""
        if self._comm.rank == 0:
            print(f"parerg: {one_line(error)}", file=sys.stderr, flush=True)
        self._has_failed = True
        return error.status

    def _retrieve(self, pieces: list[np.ndarray], matrix: Pointer, energy: Pointer) -> None:
        if self._unread:
            holders = f"only the first {self._holders} ranks of the plan hold the matrices"
            raise Stop(f"a result is retrieved on rank {self._comm.rank}, but {holders}", 0)
        for values in pieces if matrix.address else ():
            matrix.write(values)
        energy.write(self._solved().numbers["band_energy"])

    def _solve(self, options: Pointer, **filling: float) -> dict[str, float]:
        degeneracy, kT = options.view(2).tolist()
        matrices, self._answer = self._loaded(), None
        self._answer = self._session.solve(matrices, **filling, kT=kT, spin_degeneracy=degeneracy)
        return self._answer.numbers

    def _counting(self) -> Counter:
        matrices, session = self._loaded(), self._session
        if self._counter is None:
            # The host has chosen its grid so that one elimination fits in it.
            teams = session.settings.overrides.get("teams", self._comm.size // self._holders)
            kept = session.reuse.record(Reuse, Counter)
            self._counter = Counter(matrices.H[0], next(iter(matrices.S), None), teams, kept)
        return self._counter

    def _loaded(self) -> Matrices:
        self._check_no_failure()
        if self._matrices is None:
            raise InputError("PPEXSILoadRealHSMatrix must come first")
        return self._matrices

    def _solved(self) -> Answer:
        self._check_no_failure()
        if self._answer is None:
            raise Stop("a result is retrieved before it has been computed", self._comm.rank)
        return self._answer

    def _check_no_failure(self) -> None:
        """Stop a host that goes on after an error. ABACUS never looks at `info`."""
        if self._has_failed:
            raise Stop("the program has gone on after that error, so the job ends", self._comm.rank)
