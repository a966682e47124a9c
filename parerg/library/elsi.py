"""libparerg_elsi: the density matrix solver of ELSI's interface. `native/elsi.calls` lists it.

Each group of the host's ranks holds one channel, a spin at a k-point, and all groups call
together. ELSI's rho and W include the spin degeneracy, but not the weight of the k-point.
The interface has no status, so every error ends the job.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from parerg.errors import InputError, ParergError
from parerg.library.handle import Stop, communicator
from parerg.library.pointer import Pointer
from parerg.library.routing import Pattern
from parerg.library.session import Answer, Piece, lasting_session
from parerg.parallel.comm import collective_errors

# The numbers by which the interface names its layouts, solvers and smearings.
DENSE, CONSECUTIVE_COLUMNS, CYCLIC_COLUMNS, COORDINATES = range(4)
OMM, PEXSI, NTPOLY = 2, 3, 6
GAUSSIAN, FERMI, METHFESSEL_PAXTON, COLD = 0, 1, 2, 4
PARALLEL = 1

# The interface's widths for a host that sets none: of the PEXSI solver, and of the others.
PEXSI_KT, WIDTH = 0.0019, 0.01


class Grid(NamedTuple):
    """A BLACS grid of `rows` by `columns` ranks, this rank's place in it, and the block size."""

    block: int
    rows: int
    columns: int
    row: int
    column: int


def cyclic_share(n: int, block: int, rank: int, ranks: int) -> np.ndarray:
    """Return the indices, from 1, that a rank gets when n are dealt to the ranks in blocks."""
    firsts = np.arange(rank * block, n, ranks * block)
    indices = (firsts[:, None] + np.arange(min(block, n))).ravel()
    return (indices[indices < n] + 1).astype(np.intc)


class Elsi:
    """The state behind an `elsi_handle`. Only `dm` and `dm_sparse` communicate."""

    def __init__(
        self, solver: int, mode: int, layout: int, n: int, electrons: float, _states: int
    ) -> None:
        if mode != PARALLEL:
            raise InputError(f"elsi_init: the parallel mode must be 1 (MULTI_PROC), not {mode}")
        if not DENSE <= layout <= COORDINATES:
            raise InputError(f"elsi_init: there is no matrix format {layout}")
        self._solver, self._layout, self._n, self._electrons = solver, layout, n, electrons
        self._comm: int | None = None
        self._all: int | None = None
        self._rank = -1  # among all that solve, once that is known
        self._spins = self._spin = self._points = self._point = 1
        self._weight = 1.0
        self._degeneracy: float | None = None
        self._orthonormal = False
        self._scheme: int | None = None
        self._width: float | None = None
        self._pexsi_kT: float | None = None
        self._order = 1
        self._block = 0
        self._grid: Grid | None = None
        self._indices: tuple[np.ndarray, np.ndarray] | None = None
        self._dense: tuple[Pattern, np.ndarray | None] | None = None
        self._answer: Answer | None = None
        self._kT = 0.0

    def reinit(self) -> None:
        """Begin a new geometry, which has another overlap."""
        self._dense = self._answer = None

    def finalize(self) -> None:
        """Do nothing: the session stays for the host's next handle."""

    def failed(self, error: ParergError) -> int:
        """End the job."""
        raise Stop(str(error), self._rank)

    def set_mpi(self, comm: int) -> None:
        """Note the ranks of this channel."""
        self._comm = comm

    def set_mpi_global(self, comm: int) -> None:
        """Note the ranks of all channels."""
        self._all = comm

    def set_spin(self, spins: int, spin: int) -> None:
        """Note this rank's spin, from 1."""
        self._spins, self._spin = spins, spin

    def set_kpoint(self, points: int, point: int, weight: float) -> None:
        """Note this rank's k-point, from 1."""
        self._points, self._point, self._weight = points, point, weight

    def set_spin_degeneracy(self, electrons: float) -> None:
        """Note the electrons in a full state. The default is 2 for one spin, and 1 for two."""
        self._degeneracy = electrons

    def set_unit_ovlp(self, orthonormal: int) -> None:
        """Note whether S is the unit matrix, and so is not to be read."""
        self._orthonormal = bool(orthonormal)

    def set_mu_broaden_scheme(self, scheme: int) -> None:
        """Note the smearing."""
        self._scheme = scheme

    def set_mu_broaden_width(self, width: float) -> None:
        """Note the width of the smearing."""
        self._width = width

    def set_mu_mp_order(self, order: int) -> None:
        """Note the order of the Methfessel-Paxton smearing."""
        self._order = order

    def set_pexsi_temp(self, kT: float) -> None:
        """Note the temperature of the PEXSI solver."""
        self._pexsi_kT = kT

    def set_grid(self, *grid: int) -> None:
        """Note the `Grid` that the host's BLACS has described for `elsi_set_blacs`."""
        self._grid = Grid(*grid)

    def set_csc_blk(self, block: int) -> None:
        """Note the size of the blocks in which columns are dealt to the ranks."""
        self._block = block

    def set_csc(
        self, _total: int, entries: int, columns: int, rows: Pointer, starts: Pointer
    ) -> None:
        """Copy the compressed columns, which SIESTA frees at once."""
        ends = starts.copy(columns + 1) if columns else np.ones(1, starts.dtype)
        if ends[0] != 1:
            raise InputError(f"elsi_set_csc: the column pointers must count from 1, not {ends[0]}")
        self._indices = ends, rows.copy(entries)

    def set_coo(self, _total: int, entries: int, rows: Pointer, columns: Pointer) -> None:
        """Copy the column and the row of each entry."""
        self._indices = columns.copy(entries), rows.copy(entries)

    def dm_sparse(self, H: Pointer, S: Pointer, rho: Pointer, energy: Pointer) -> None:
        """Solve, and give rho and the band energy of all channels. Collective."""
        self._solve(H, S, rho, energy, dense=False)

    def dm(self, H: Pointer, S: Pointer, rho: Pointer, energy: Pointer) -> None:
        """Do the same for dense matrices, and give every entry of rho. Collective.

        An entry at which H and S vanish by symmetry may still be needed for a force, so zeros
        cannot be dropped.
        """
        self._solve(H, S, rho, energy, dense=True)

    def get_edm(self, W: Pointer) -> None:
        """Give the W of the last solve."""
        W.write(self._without_weight(self._solved().W[0]))

    get_edm_sparse = get_edm

    def get_mu(self, mu: Pointer) -> None:
        """Give the Fermi level."""
        mu.write(self._solved().numbers["mu"])

    def get_entropy(self, energy: Pointer) -> None:
        """Give kT times the entropy, which is what the interface means by that word."""
        energy.write(self._kT * self._solved().numbers["entropy"])

    def get_pexsi_mu_min(self, bound: Pointer) -> None:
        """Give a lower bound of mu. Hosts only pass it back, and may ask before any solve."""
        bound.write(self._answer.numbers["mu"] - self._kT if self._answer else -10.0)

    def get_pexsi_mu_max(self, bound: Pointer) -> None:
        """Give an upper bound of mu."""
        bound.write(self._answer.numbers["mu"] + self._kT if self._answer else 10.0)

    def _solve(self, H: Pointer, S: Pointer, rho: Pointer, energy: Pointer, dense: bool) -> None:
        if self._comm is None:
            raise InputError("elsi_set_mpi must come before the density matrix")
        several = self._spins * self._points > 1
        if several and self._all is None:
            raise InputError("several spins or k-points need elsi_set_mpi_global")
        # With one channel, the groups of a larger communicator have nothing to share.
        group = communicator(self._comm)
        session = lasting_session(communicator(self._all or 0) if several else group)
        self._rank, self._answer = session.comm.rank, None
        before = 0
        if self._layout == CONSECUTIVE_COLUMNS:
            before = group.exscan(len(self._indices[0]) - 1 if self._indices else 0) or 0
        with collective_errors(session.comm):
            if dense != (self._layout == DENSE):
                raise InputError(f"this call does not fit the matrix format {self._layout}")
            if not (1 <= self._spin <= self._spins and 1 <= self._point <= self._points):
                raise InputError("the index of the spin or the k-point lies outside its range")
            if dense:
                pattern, overlap = self._dense_pattern_and_overlap(S)
            else:
                pattern = self._sparse_pattern(before, group.rank, group.size)
                overlap = None if self._orthonormal else S.view(len(pattern.columns))
            channel = (self._point - 1) * self._spins + self._spin
            piece = Piece(channel, self._weight, pattern, H.view(len(pattern.columns)), overlap)
            options = self._occupations()
        degeneracy = 2 / min(self._spins, 2) if self._degeneracy is None else self._degeneracy
        self._answer = session.solve(
            session.load([piece]), electrons=self._electrons, spin_degeneracy=degeneracy, **options
        )
        self._kT = options["kT"]
        rho.write(self._without_weight(self._answer.rho.pop()))
        energy.write(self._answer.numbers["band_energy"])

    def _sparse_pattern(self, before: int, rank: int, ranks: int) -> Pattern:
        """Return the pattern of `rank` in its group, whose lower ranks hold `before` columns."""
        if self._indices is None:
            raise InputError("elsi_set_csc or elsi_set_coo must come before the density matrix")
        starts, rows = self._indices
        if self._layout == COORDINATES:  # Each entry stands for a column of its own.
            return Pattern(self._n, starts, np.arange(1, len(rows) + 2), rows)
        count = len(starts) - 1
        if self._layout == CONSECUTIVE_COLUMNS:
            return Pattern(self._n, before + np.arange(1, count + 1), starts, rows)
        if self._block < 1:
            raise InputError("elsi_set_csc_blk must give a positive size of the blocks")
        columns = cyclic_share(self._n, self._block, rank, ranks)
        if len(columns) != count:
            raise InputError(
                f"rank {rank} of {ranks} gives {count} columns, but blocks of {self._block} leave "
                f"it {len(columns)} of the {self._n}"
            )
        return Pattern(self._n, columns, starts, rows)

    def _dense_pattern_and_overlap(self, S: Pointer) -> tuple[Pattern, np.ndarray | None]:
        """Return both, as they were at the first step of this geometry.

        The interface reads a dense S only then, and DFTB+ uses the array for other things later.
        """
        if self._dense is None:
            grid = self._grid
            if grid is None or grid.block < 1 or min(grid) < 0:
                raise InputError(
                    "dense matrices need elsi_set_blacs, with a context of the program's BLACS"
                )
            rows = cyclic_share(self._n, grid.block, grid.row, grid.rows)
            columns = cyclic_share(self._n, grid.block, grid.column, grid.columns)
            starts = 1 + len(rows) * np.arange(len(columns) + 1)
            pattern = Pattern(self._n, columns, starts, np.tile(rows, len(columns)))
            self._dense = pattern, None if self._orthonormal else S.copy(len(pattern.columns))
        return self._dense

    def _occupations(self) -> dict[str, Any]:
        """Return kT and the smearing that the host expects of the solver that it has named."""
        if self._solver in (OMM, NTPOLY):  # Hosts add no entropy to the energy of these two.
            return {"kT": 0.0}
        if self._solver == PEXSI and self._scheme in (None, FERMI):
            width = self._width if self._scheme == FERMI else None
            return {"kT": next(x for x in (self._pexsi_kT, width, PEXSI_KT) if x is not None)}
        scheme = GAUSSIAN if self._scheme is None else self._scheme
        names = {GAUSSIAN: "gaussian", FERMI: "fermi", COLD: "cold"}
        if scheme == METHFESSEL_PAXTON:
            if self._order not in (0, 1):
                raise InputError(
                    f"elsi_set_mu_mp_order: the order {self._order} is not served, only 0 and 1"
                )
            names[scheme] = "mp1" if self._order else "gaussian"
        if scheme not in names:
            raise InputError(f"elsi_set_mu_broaden_scheme: the scheme {scheme} is not served")
        width = WIDTH if self._width is None else self._width
        return {"kT": width, "smearing": names[scheme] if width else "fermi"}

    def _without_weight(self, values: np.ndarray) -> np.ndarray:
        return values if self._weight == 1 else values / self._weight

    def _solved(self) -> Answer:
        if self._answer is None:
            raise InputError("a result is asked for before the density matrix of this geometry")
        return self._answer
