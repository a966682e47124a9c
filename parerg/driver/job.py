"""The `Job`: a problem in the caller's terms, checked and distributed.

Every call makes one by `prepare`. It is what is solved, and what a checkpoint belongs to.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Number
from typing import Any, cast

import numpy as np

from parerg.driver import spellings
from parerg.driver.file_slips import file_slips
from parerg.driver.inputs import (
    MatrixLike,
    check_holders,
    check_overlap_diagonal,
    communicator,
    diagonal_matrix,
    distributed,
    hermitian,
)
from parerg.driver.options import Options
from parerg.driver.periodic import common_shifts, conforming, hermitian_blocks, periodic
from parerg.driver.slips import GAMMA_ALONE, slips
from parerg.driver.system import System
from parerg.errors import InputError
from parerg.io.arrays import pack_rows, shifts_to_meta, unpack_matrix
from parerg.io.checkpoint.atoms import atoms_from_state, atoms_to_state
from parerg.linalg.patterns import union
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods.contract import State, Stored
from parerg.models.bloch import crossing_shares, is_small, own_share
from parerg.models.cell import Cell, Tiling, tiled
from parerg.models.geometry import Geometry
from parerg.models.periodic import periodic_tiled
from parerg.numerics.kmesh import Mesh
from parerg.parallel.comm import collective_errors, summed
from parerg.parallel.runtime import MPI


@dataclass(frozen=True)
class Job:
    """The checked matrices and options of one call.

    All matrices are Hermitian, of one size, and divided among the ranks alike. `H` has one matrix
    for each channel. `S` and each observable have that many, or one for all. With a k-mesh all are
    `PeriodicRows`, with the same shifts.

    `geometry` has the atoms of one cell, which H repeats `repeats` times along each direction. The
    rows of `lattice` are the lattice vectors of H's own cell, which is that supercell. `provenance`
    is JSON that says where the input came from, and `seconds` is the time that the checks took.
    """

    H: list[Rows]
    S: list[Rows]
    observables: dict[str, list[Rows]]
    pattern: Rows | None
    options: Options
    units: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    lattice: np.ndarray | None = None
    geometry: Geometry | None = None
    repeats: tuple[int, ...] = (1, 1, 1)

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that solve it."""
        return self.H[0].comm

    @property
    def n(self) -> int:
        """The dimension of each matrix."""
        return self.H[0].n

    @property
    def weights(self) -> list[float]:
        """The electrons that a full state of each channel holds."""
        return self.options.full_states(len(self.H))

    @property
    def capacity(self) -> float:
        """The electrons in a full band."""
        return sum(weight * self.n for weight in self.weights)

    @property
    def electrons(self) -> float | None:
        """The number of electrons that is asked for, or None if mu is given instead."""
        if self.options.filling is not None:
            return self.options.filling * self.capacity
        return self.options.electrons and min(self.options.electrons, self.capacity)

    @cached_property
    def mesh(self) -> Mesh | None:
        """The k-points, or None without a mesh. If H and S are real, k may stand for -k too."""
        if self.options.kmesh is None:
            return None
        is_real = not any(np.iscomplexobj(A.local.data) for A in (*self.H, *self.S))
        return Mesh.of(self.options.kmesh, is_real, self.options.kshift or (0, 0, 0))

    def at(self, k: Sequence[float] | np.ndarray) -> Job:
        """Return the job of H(k) and S(k) alone, for k in fractions of the reciprocal vectors."""
        H, S = ([periodic(A).at(k) for A in matrices] for matrices in (self.H, self.S))
        options = replace(self.options, kmesh=None, kshift=None)
        return replace(self, H=H, S=S, observables={}, pattern=None, options=options)

    def overlap(self, channel: int) -> Rows | None:
        """Return the overlap of a channel, or None in an orthonormal basis."""
        return self.S[channel % len(self.S)] if self.S else None

    def observables_of(self, channel: int) -> dict[str, Rows]:
        """Return the observables of a channel, by their names."""
        return {name: A[channel % len(A)] for name, A in self.observables.items()}

    def to_state(self, kind: str = "solve", **own: Any) -> State:
        """Return the whole job, as the problem of a checkpoint of this `kind`.

        `own` holds the further options of that kind, as JSON. They come back in the state's
        `meta["options"]`. The joined arrays do not depend on the number of ranks.
        """
        groups = {"H": self.H, "S": self.S, "pattern": [self.pattern] if self.pattern else []}
        groups |= {f"observables/{k}": A for k, A in enumerate(self.observables.values())}
        arrays: dict[str, Any] = {}
        for group, matrices in groups.items():
            for k, A in enumerate(matrices):
                arrays |= pack_rows(f"{group}/{k}", A)
        atoms = atoms_to_state(self.lattice, self.geometry, self.repeats, self.comm)
        meta = {
            "kind": kind,
            "n": self.n,
            "matrices": {group: len(matrices) for group, matrices in groups.items()},
            "observables": list(self.observables),
            "options": self.options.to_json() | own,
            "provenance": {"units": self.units, "warnings": self.warnings, **self.provenance},
        }
        return State(meta | shifts_to_meta(self.H[0]) | atoms.meta, arrays | atoms.arrays)

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm) -> Job:
        """Return the job of `to_state`, on any number of ranks."""
        meta = stored.meta
        groups = {
            group: [unpack_matrix(f"{group}/{k}", stored, comm) for k in range(count)]
            for group, count in meta["matrices"].items()
        }
        provenance = dict(meta["provenance"])
        units, warnings = provenance.pop("units"), provenance.pop("warnings")
        lattice, geometry, repeats = atoms_from_state(stored)
        return cls(
            groups["H"],
            groups["S"],
            {name: groups[f"observables/{k}"] for k, name in enumerate(meta["observables"])},
            next(iter(groups["pattern"]), None),
            Options.from_json(meta["options"]),
            units,
            provenance,
            warnings,
            lattice=lattice,
            geometry=geometry,
            repeats=repeats,
        )


def prepare(
    H: MatrixLike | Sequence[MatrixLike],
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    observables: Mapping[str, MatrixLike | Sequence[MatrixLike]] | None = None,
    pattern: MatrixLike = None,
    units: str | None = None,
    provenance: Mapping[str, Any] | None = None,
    comm: MPI.Comm | None = None,
    **options: Any,
) -> Job:
    """Check and distribute the arguments of `parerg.solve`. Collective; raises `InputError`.

    H may be a `System`, which supplies what the other arguments leave open. `options` are the
    fields of `Options`, where None stands for the default. `provenance` is JSON for the result.
    """
    began = time.perf_counter()
    comm = communicator(H, comm)
    system = H if isinstance(H, System) else None
    H, S, told = _from_sisl(H, S, comm, has_mu=options.get("mu") is not None)
    units = (system.units if system else told.get("units")) if units is None else units
    given = {name: value for name, value in options.items() if value is not None}
    channels = len(system.channels) if system else len(_listed(H))
    two_spins = "moment" in given and max(comm.allgather(channels)) == 2
    with collective_errors(comm):
        observables = {} if observables is None else observables
        if not (isinstance(observables, Mapping) and all(isinstance(k, str) for k in observables)):
            raise InputError("observables must be a dictionary from names to matrices")
        if not isinstance(units, str | None):
            raise InputError(f"units must be a name, such as 'eV', not {units!r}")
        if system:
            check_holders(system.comm, "the system", comm)
        if system and system.S and S is not None:
            raise InputError("the system holds its own overlap: leave out S")
        defaults = {"spin_degeneracy": told.get("spin_degeneracy", 1 if two_spins else 2)}
        checked = _options(defaults | (system.defaults(given) if system else {}) | given, units)
    if len(set(comm.allgather((checked, tuple(observables), system is None)))) > 1:
        raise InputError(
            "the ranks pass different options: give all the same, or give comm=MPI.COMM_SELF to "
            "solve one problem on each"
        )

    warnings: list[str] = []
    if system:
        H, own_overlap = system.matrices(checked.kmesh)
        S = own_overlap or S
        has_overlap = comm.allreduce(S is not None, op=MPI.LOR)
        warnings = file_slips(system, checked, given, has_overlap)
    Hs: list[Rows] = []

    def taken(matrix: MatrixLike, name: str) -> Rows:
        A = as_rows(matrix, name, comm, next(iter(Hs), None), checked, warnings)
        if isinstance(A, PeriodicRows):
            return hermitian_blocks(A, name, warnings)
        return hermitian(A, name, warnings)

    for matrix, name in named_matrices(H, "H", comm) or [(None, "H")]:
        Hs.append(taken(matrix, name))

    def for_channels(
        given: MatrixLike | Sequence[MatrixLike], label: str
    ) -> list[tuple[Rows, str]]:
        named = named_matrices(given, label, comm)
        if len(named) not in (0, 1, len(Hs)):
            raise InputError(f"{label} has {len(named)} matrices, but H has {len(Hs)}")
        return [(taken(matrix, name), name) for matrix, name in named]

    overlaps = for_channels(S, "the overlap")
    for overlap, name in overlaps:
        check_overlap_diagonal(overlap, name)
    operators = {}
    for name, A in observables.items():
        if isinstance(A, list | tuple) and A and all(isinstance(x, Number) for x in A):
            A = np.array(A)
        operators[name] = [rows for rows, _ in for_channels(A, f"the observable {name!r}")]
        if not operators[name]:
            raise InputError(f"the observable {name!r} is missing")
    wanted = None
    if comm.allreduce(pattern is not None, op=MPI.LOR):
        wanted = union([as_rows(pattern, "the pattern", comm, Hs[0], checked, warnings)])

    Ss, origin = [overlap for overlap, _ in overlaps], dict(provenance or {})
    job = Job(Hs, Ss, operators, wanted, checked, units, origin, warnings)
    if system:
        job = replace(
            job,
            provenance=system.provenance | origin,
            lattice=system.lattice,
            geometry=system.geometry,
            repeats=system.tiling.shape,
        )
    elif told:
        job = replace(job, lattice=told["geometry"].lattice, geometry=told["geometry"])
    if checked.kmesh is not None:
        job = _on_common_shifts(job)
    _check_counts(job)
    warnings += slips(job.H, job.S, checked, units)
    if checked.moment is not None:
        job = _with_two_spins(job)
    return replace(job, warnings=warnings, seconds=time.perf_counter() - began)


def _options(given: dict[str, Any], units: str | None) -> Options:
    """Return the checked options, with a kT such as "300K" converted to H's `units`."""
    if isinstance(given.get("kT"), str):
        given = given | {"kT": spellings.temperature(given["kT"], units)}
    if "kshift" in given and "kmesh" not in given:
        raise InputError("kshift shifts a mesh of k-points: give kmesh too")
    return Options(**given)


def as_rows(
    matrix: MatrixLike,
    name: str,
    comm: MPI.Comm,
    like: Rows | None,
    options: Options,
    warnings: list[str],
) -> Rows:
    """Return a matrix of any accepted form as `Rows`, divided among the ranks as `like` is.

    Without a k-mesh, a periodic matrix is taken at Gamma. Collective.
    """
    if isinstance(matrix, System):
        if like is None or len(matrix.channels) > 1:
            raise InputError(f"{name} cannot be a system of its own: load all files in one call")
        is_crystal = matrix.channels[0].cell is not None
        (matrix,), _ = matrix.matrices(options.kmesh if is_crystal else None)
    is_vector = isinstance(matrix, np.ndarray) and matrix.ndim == 1 and "observable" in name
    forms = [isinstance(matrix, Cell), isinstance(matrix, PeriodicRows), is_vector]
    *counts, given = summed(comm, np.array([*forms, matrix is not None], int)).tolist()
    cells, crystals, vectors = counts
    if set(counts) - {0, given} or 0 < crystals < comm.size:
        raise InputError(f"the ranks pass {name} in forms that cannot be joined")
    on_mesh = options.kmesh is not None
    if cells:
        share = own_share(cast("Cell | None", matrix), comm)
        if not (like or on_mesh) and is_small(share.orbitals, crossing_shares(share, comm)):
            warnings.append(GAMMA_ALONE)
        matrix = (periodic_tiled if on_mesh else tiled)(share, Tiling(), comm)
    elif vectors and like:
        matrix = diagonal_matrix(cast("np.ndarray | None", matrix), name, like)
    if isinstance(matrix, PeriodicRows):
        if on_mesh:
            return conforming(matrix, name, comm, like)
        matrix = matrix.at(np.zeros(3))
    elif on_mesh and name.startswith("H"):
        raise InputError(
            f"a k-mesh needs the couplings between cells: give {name} as a Cell, a sisl "
            "Hamiltonian or the system of parerg.load"
        )
    return distributed(matrix, name, comm, like)


def _on_common_shifts(job: Job) -> Job:
    """Return the job with all its matrices stored for one common list of lattice shifts."""
    operators = [A for matrices in job.observables.values() for A in matrices]
    shifts = common_shifts([*job.H, *job.S, *operators, *filter(None, [job.pattern])])

    def relaid(matrices: Sequence[Rows]) -> list[Rows]:
        return [periodic(A).relaid(shifts, A.cuts) for A in matrices]

    return replace(
        job,
        H=relaid(job.H),
        S=relaid(job.S),
        observables={name: relaid(matrices) for name, matrices in job.observables.items()},
        pattern=job.pattern and relaid([job.pattern])[0],
    )


def _with_two_spins(job: Job) -> Job:
    """Return the job with two spin channels, between which the moment is fixed.

    One H with two electrons in a state becomes two channels with one electron in a state.
    """
    options = job.options
    assert options.moment is not None and job.electrons is not None
    electrons = job.electrons
    if len(job.H) == 1 and job.weights == [2]:
        job = replace(job, H=job.H * 2, options=replace(options, spin_degeneracy=1, weights=None))
    if len(job.H) != 2:
        raise InputError(
            "a moment needs two collinear spins: give two Hamiltonians, or one with two electrons "
            "a state"
        )
    for sign, weight in zip((1, -1), job.weights, strict=True):
        count, room = (electrons + sign * options.moment) / 2, weight * job.n
        if not -1e-12 * room <= count <= room * (1 + 1e-12):
            raise InputError(
                f"the moment {options.moment:.12g} would give one spin {count:.12g} electrons, but "
                f"it holds from 0 to {room:.12g}"
            )
    return job


def _from_sisl(H: Any, S: Any, comm: MPI.Comm, has_mu: bool) -> tuple[Any, Any, dict[str, Any]]:
    """Return H and S, as cells if H is sisl's, and what sisl tells of its spin, units and atoms."""
    told: dict[str, Any] = {}
    with collective_errors(comm):
        if "sisl" in sys.modules:  # Whoever has its objects has imported it.
            from parerg.io.sisl_objects import cells_of, geometry_in, is_hamiltonian

            if is_hamiltonian(H):
                if S is not None:
                    raise InputError("a sisl Hamiltonian holds its own overlap: leave out S")
                told = {"units": "eV", "spin_degeneracy": 2 if H.spin.is_unpolarized else 1}
                told["geometry"] = geometry_in(H)
                H, S = cells_of(H, has_mu=has_mu)
    holder = comm.allreduce(comm.rank if told else comm.size, op=MPI.MIN)
    return H, S, told if holder == comm.size else comm.bcast(told, root=holder)


def _listed(given: MatrixLike | Sequence[MatrixLike]) -> list[MatrixLike]:
    if given is None:
        return []
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3):
        return list(given)
    return [given]


def named_matrices(
    given: MatrixLike | Sequence[MatrixLike], name: str, comm: MPI.Comm
) -> list[tuple[MatrixLike, str]]:
    """Return the matrix of each channel, with its name for messages. Collective.

    A rank that passed None holds nothing of any of them.
    """
    matrices = _listed(given)
    counts = set(comm.allgather(len(matrices))) - {0}
    if len(counts) > 1:
        raise InputError(f"the ranks pass different numbers of matrices as {name}")
    count = max(counts, default=0)
    names = [name] if count == 1 else [f"{name} of channel {k + 1}" for k in range(count)]
    return list(zip(matrices or [None] * count, names, strict=True))


def _check_counts(job: Job) -> None:
    options = job.options
    if options.weights is not None and len(options.weights) != len(job.H):
        raise InputError(f"there are {len(options.weights)} weights for {len(job.H)} Hamiltonians")
    # Weights such as 1/3 need not add up to exactly 1.
    if options.electrons is not None and options.electrons > job.capacity * (1 + 1e-12):
        raise InputError(
            f"{options.electrons:.12g} electrons do not fit: the {job.n} orbitals hold at most "
            f"{job.capacity:.12g}"
        )
    if options.states > job.n:
        raise InputError(f"{options.states} eigenpairs are asked for, but H has only {job.n} rows")
