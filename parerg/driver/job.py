"""A checked problem in the caller's terms: what is solved, and what a checkpoint belongs to."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any, cast

import numpy as np

from parerg.driver.inputs import (
    MatrixLike,
    check_overlap_diagonal,
    communicator,
    diagonal_matrix,
    distributed,
    hermitian,
)
from parerg.driver.options import Options
from parerg.driver.slips import GAMMA_ALONE, slips
from parerg.errors import InputError
from parerg.io.arrays import pack_rows, unpack_rows
from parerg.io.sisl_objects import cells_of, is_hamiltonian
from parerg.linalg.patterns import union
from parerg.linalg.rows import Rows
from parerg.methods.contract import State, Stored
from parerg.models.bloch import crossing_shares, is_small, own_share
from parerg.models.cell import Cell, Tiling, tiled
from parerg.parallel.comm import collective_errors, summed
from parerg.parallel.runtime import MPI


@dataclass(frozen=True)
class Job:
    """All matrices are Hermitian, of one size, and divided among the ranks alike.

    `H` has one matrix for each channel. `S` and each observable have that many, or one for all.
    `seconds` is the time that the checks took.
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
        """The count that is asked for, unless mu is given."""
        if self.options.filling is not None:
            return self.options.filling * self.capacity
        return self.options.electrons and min(self.options.electrons, self.capacity)

    def overlap(self, channel: int) -> Rows | None:
        """A channel's S."""
        return self.S[channel % len(self.S)] if self.S else None

    def observables_of(self, channel: int) -> dict[str, Rows]:
        """A channel's observables."""
        return {name: A[channel % len(A)] for name, A in self.observables.items()}

    def to_state(self) -> State:
        """The whole job. The joined arrays do not depend on the number of ranks."""
        groups = {"H": self.H, "S": self.S, "pattern": [self.pattern] if self.pattern else []}
        groups |= {f"observables/{k}": A for k, A in enumerate(self.observables.values())}
        arrays: dict[str, Any] = {}
        for group, matrices in groups.items():
            for k, A in enumerate(matrices):
                arrays |= pack_rows(f"{group}/{k}", A)
        meta = {
            "n": self.n,
            "matrices": {group: len(matrices) for group, matrices in groups.items()},
            "observables": list(self.observables),
            "options": self.options.to_json(),
            "provenance": {"units": self.units, "warnings": self.warnings, **self.provenance},
        }
        return State(meta, arrays)

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm) -> Job:
        """The inverse of `to_state`, on any number of ranks."""
        meta = stored.meta
        groups = {
            group: [unpack_rows(f"{group}/{k}", stored, comm) for k in range(count)]
            for group, count in meta["matrices"].items()
        }
        provenance = dict(meta["provenance"])
        units, warnings = provenance.pop("units"), provenance.pop("warnings")
        return cls(
            groups["H"],
            groups["S"],
            {name: groups[f"observables/{k}"] for k, name in enumerate(meta["observables"])},
            next(iter(groups["pattern"]), None),
            Options.from_json(meta["options"]),
            units,
            provenance,
            warnings,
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
    cautions: Sequence[str] = (),
    **options: Any,
) -> Job:
    """Check and distribute the arguments of `parerg.solve`. Collective; raises `InputError`.

    `options` are the fields of `Options`, and `provenance` is JSON that goes into the result.
    `cautions` are the warnings that reading the input has raised.
    """
    began = time.perf_counter()
    comm = communicator(next(iter(_listed(H)), None), comm)
    H, S, told = _from_sisl(H, S, comm)
    units = told.get("units") if units is None else units
    if options.get("spin_degeneracy") is None:
        options["spin_degeneracy"] = told.get("spin_degeneracy", 2)
    with collective_errors(comm):
        checked = Options(**options)
        observables = {} if observables is None else observables
        if not (isinstance(observables, Mapping) and all(isinstance(k, str) for k in observables)):
            raise InputError("observables must be a dictionary from names to matrices")
        if not isinstance(units, str | None):
            raise InputError(f"units must be a name, such as 'eV', not {units!r}")
    if len(set(comm.allgather((checked, tuple(observables))))) > 1:
        raise InputError(
            "the ranks pass different options: give all the same, or give comm=MPI.COMM_SELF to "
            "solve one problem on each"
        )

    warnings = list(cautions)
    Hs: list[Rows] = []

    def taken(matrix: MatrixLike, name: str) -> Rows:
        """Whatever its form. A cell is taken at Gamma."""
        is_vector = isinstance(matrix, np.ndarray) and matrix.ndim == 1 and "observable" in name
        forms = summed(
            comm, np.array([isinstance(matrix, Cell), is_vector, matrix is not None], int)
        )
        cells, vectors, given = forms.tolist()
        if {cells, vectors} - {0, given}:
            raise InputError(f"the ranks pass {name} in forms that cannot be joined")
        if cells:
            share = own_share(cast("Cell | None", matrix), comm)
            if not Hs and is_small(share.orbitals, crossing_shares(share, comm)):
                warnings.append(GAMMA_ALONE)
            matrix = tiled(share, Tiling(), comm)
        elif vectors:
            matrix = diagonal_matrix(cast("np.ndarray | None", matrix), name, Hs[0])
        return hermitian(distributed(matrix, name, comm, *Hs[:1]), name, warnings)

    for matrix, name in _named(H, "H", comm) or [(None, "H")]:
        Hs.append(taken(matrix, name))

    def for_channels(
        given: MatrixLike | Sequence[MatrixLike], label: str
    ) -> list[tuple[Rows, str]]:
        named = _named(given, label, comm)
        if len(named) not in (0, 1, len(Hs)):
            raise InputError(f"{label} has {len(named)} matrices, but H has {len(Hs)}")
        return [(taken(matrix, name), name) for matrix, name in named]

    overlaps = for_channels(S, "the overlap")
    for overlap, name in overlaps:
        check_overlap_diagonal(overlap, name)
    operators = {}
    for name, given in observables.items():
        if isinstance(given, list | tuple) and given and all(isinstance(x, Number) for x in given):
            given = np.array(given)
        operators[name] = [A for A, _ in for_channels(given, f"the observable {name!r}")]
        if not operators[name]:
            raise InputError(f"the observable {name!r} is missing")
    wanted = None
    if comm.allreduce(pattern is not None, op=MPI.LOR):
        wanted = union([distributed(pattern, "the pattern", comm, Hs[0])])

    Ss, origin = [overlap for overlap, _ in overlaps], dict(provenance or {})
    job = Job(Hs, Ss, operators, wanted, checked, units, origin, warnings)
    _check_counts(job)
    return replace(job, warnings=warnings + slips(job), seconds=time.perf_counter() - began)


def _from_sisl(H: Any, S: Any, comm: MPI.Comm) -> tuple[Any, Any, dict[str, Any]]:
    """H and S as cells if H is sisl's, and then what it tells of its spin and units."""
    told = {}
    with collective_errors(comm):
        if is_hamiltonian(H):
            if S is not None:
                raise InputError("a sisl Hamiltonian holds its own overlap: leave out S")
            told = {"units": "eV", "spin_degeneracy": 2 if H.spin.is_unpolarized else 1}
            H, S = cells_of(H)
    return H, S, max(comm.allgather(told), key=len)


def _listed(given: MatrixLike | Sequence[MatrixLike]) -> list[MatrixLike]:
    if given is None:
        return []
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3):
        return list(given)
    return [given]


def _named(
    given: MatrixLike | Sequence[MatrixLike], name: str, comm: MPI.Comm
) -> list[tuple[MatrixLike, str]]:
    """Each matrix with its name for messages. A rank that passed None holds nothing of any."""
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
