"""What a solve returns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from parerg.driver.derivative import Matrices, derivative_by_row
from parerg.driver.options import Options
from parerg.io.arrays import pack_rows, read_share, shifts_to_meta, unpack_matrix
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.methods.contract import Level, State, Stored, once
from parerg.numerics.dos import DensityOfStates
from parerg.parallel.comm import joined
from parerg.parallel.failures import ending_together
from parerg.parallel.runtime import MPI

_NUMBERS = (
    "n",
    "ranks",
    "method",
    "band_energy",
    "electrons",
    "mu",
    "homo",
    "lumo",
    "error_estimate",
    "converged",
    "resumed",
    "seconds",
    "units",
    "warnings",
)
_CHANNEL_NUMBERS = ("band_energy", "electrons", "observables")
_SPIN_LEVELS = ("mu", "homo", "lumo")


@dataclass(frozen=True, eq=False)
class States:
    """Eigenpairs near the Fermi level, in ascending order.

    `vectors` holds this rank's rows, one vector a column, with v* S v = 1. `residuals` are the
    2-norms of H v - e S v.
    """

    energies: np.ndarray
    vectors: np.ndarray = field(repr=False)
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class ChannelResult:
    """The part of a result that belongs to one channel, that is, to one of several Hamiltonians.

    All but `eigenpairs` include the channel's weight and the spin degeneracy. With a fixed moment
    each channel has its own `mu`, `homo` and `lumo`.
    """

    band_energy: float
    electrons: float
    observables: dict[str, float]
    density: Rows = field(repr=False)
    energy_density: Rows | None = field(repr=False)
    populations: np.ndarray = field(repr=False)
    eigenpairs: States | None = field(repr=False)
    mu: float | None = None
    homo: float | None = None
    lumo: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """The answer of `parerg.solve` or `parerg.self_consistent`. docs/results.md defines each field.

    Numbers are the same on all ranks. Matrices and populations are divided among the ranks as H's
    rows were. Energies are in H's units, and `entropy` is in units of Boltzmann's constant.
    """

    n: int
    ranks: int
    method: str
    band_energy: float
    electrons: float
    mu: float
    homo: float | None
    lumo: float | None
    error_estimate: float | None
    converged: bool
    resumed: bool
    seconds: dict[str, float]
    units: str | None
    warnings: list[str]
    free_energy: float
    entropy: float
    observables: dict[str, float]
    levels: list[Level] = field(repr=False)
    channels: list[ChannelResult] = field(repr=False)
    _make_dos: Callable[[], DensityOfStates | None] = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    provenance: dict[str, Any] = field(repr=False)
    # Only the result of a self-consistent loop has these.
    steps: int | None = None
    changes: list[float | None] | None = field(default=None, repr=False)
    potential: np.ndarray | None = field(default=None, repr=False)

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the ranks that hold the result."""
        return self.channels[0].density.comm

    @cached_property
    def dos(self) -> DensityOfStates | None:
        """The density of states, if the method has one. It is made at its first use, since that
        takes as long as the solve of a small problem does."""
        return self._make_dos()

    @property
    def density(self) -> Rows:
        """This rank's rows of the density matrix rho, summed over the channels."""
        return _total([channel.density for channel in self.channels])

    @property
    def energy_density(self) -> Rows | None:
        """The energy-weighted density matrix, summed over the channels, if it was asked for."""
        parts = [channel.energy_density for channel in self.channels if channel.energy_density]
        return _total(parts) if parts else None

    @property
    def populations(self) -> np.ndarray:
        """The diagonal of rho S on this rank's rows, summed over the channels."""
        return reduce(operator.add, (channel.populations for channel in self.channels))

    @property
    def eigenpairs(self) -> States | None:
        """The eigenpairs of the only channel, if they were asked for."""
        if len(self.channels) > 1 and self.channels[0].eigenpairs:
            raise ValueError("each channel has its own: use channels[k].eigenpairs")
        return self.channels[0].eigenpairs

    def gather(self, part: Rows | np.ndarray) -> Any:
        """Return the whole of a matrix or array whose rows are divided among the ranks. Collective.

        >>> import numpy as np, parerg
        >>> result = parerg.solve(np.array([[0, -1], [-1, 0]]), electrons=2)
        >>> result.gather(result.populations).round(9)
        array([1., 1.])

        Args:
            part: this rank's rows, such as `density`, `populations` or `eigenpairs.vectors`.

        Returns:
            A SciPy CSR matrix or a NumPy array, the same on every rank.
        """
        return whole(part) if isinstance(part, Rows) else joined(self.comm, np.asarray(part))

    def derivative(self, dH: Matrices, dS: Matrices = None) -> float:
        """Return Tr(rho dH) - Tr(W dS), the derivative of the free energy. Collective.

        W is `energy_density`. The electron count is held fixed; if `mu` was given instead, this is
        the derivative of `free_energy - mu * electrons`. No matrix is gathered.

        >>> import numpy as np, parerg
        >>> bond = np.array([[0, -1], [-1, 0]])
        >>> round(parerg.solve(3 * bond, electrons=2).derivative(bond), 9)
        -2.0

        Args:
            dH: the derivative of H with respect to one parameter. It is Hermitian, and has any
                form that H may have: one matrix for all channels or one for each, and on a k-mesh
                a periodic `Cell`.
            dS: that of the overlap, likewise. It needs a solve with `energy_density=True`.

        Raises `InputError` if dH or dS is not zero at an entry where rho was not computed. Give
        such entries to `solve` as `pattern`.
        """
        return self.comm.allreduce(float(self._by_row(dH, dS, must_be_hermitian=True).sum()))

    def gradient(self, dH: Matrices, dS: Matrices = None) -> np.ndarray:
        """Return the derivative of the free energy for a move of each orbital. Collective.

        Item i is `derivative` for the matrices that have row i of dH or dS, plus its adjoint as
        column i. So three calls give the forces on all atoms of a two-centre model.

        >>> import numpy as np, parerg
        >>> result = parerg.solve(np.array([[0, -1], [-1, 0]]), electrons=2)
        >>> slopes = np.array([[0, -0.5], [0.5, 0]])  # The bond weakens as it is stretched.
        >>> result.gather(result.gradient(slopes)).round(9)
        array([-1.,  1.])

        Args:
            dH: entry (i, j) is the derivative of H_ij as orbital i moves and orbital j stays. It
                need not be Hermitian. The forms and the errors are those of `derivative`.
            dS: the same for the overlap.

        Returns:
            A value for each of this rank's rows. Minus the sum over an atom's orbitals is the
            force on that atom.
        """
        return 2 * self._by_row(dH, dS, must_be_hermitian=False)

    def _by_row(self, dH: Matrices, dS: Matrices, must_be_hermitian: bool) -> np.ndarray:
        rho = [channel.density for channel in self.channels]
        W = [channel.energy_density for channel in self.channels]
        options = Options.from_json(self.options)
        with ending_together(self.comm):
            return derivative_by_row(rho, W, dH, dS, options, must_be_hermitian)

    def to_sisl(self, H: Any) -> Any:
        """Return rho as a sisl `DensityMatrix`, whole on every rank. Collective.

        For example, `parerg.solve(H, electrons=8).to_sisl(H).write("siesta.DM")`.

        Args:
            H: the sisl Hamiltonian that was solved, which supplies the geometry and the spin.
        """
        from parerg.io.sisl_objects import density_matrix  # which loads h5py

        shifts = getattr(self.channels[0].density, "shifts", None)
        return density_matrix(H, [self.gather(own.density) for own in self.channels], shifts)

    def summary(self) -> dict[str, Any]:
        """Return the result's numbers as the dictionary that `parerg solve --json` prints.

        >>> import numpy as np, parerg
        >>> parerg.solve(np.array([[0, -1], [-1, 0]]), electrons=2).summary()["converged"]
        True
        """
        summary = {name: getattr(self, name) for name in _NUMBERS}
        if self.options["kT"] > 0:
            summary |= {"free_energy": self.free_energy, "entropy": self.entropy}
        if self.steps is not None:
            summary |= {"steps": self.steps, "changes": self.changes}
        if self.observables:
            summary["observables"] = self.observables
        if len(self.channels) > 1:
            names = _CHANNEL_NUMBERS + (_SPIN_LEVELS if "moment" in self.options else ())
            summary["channels"] = [
                {name: getattr(channel, name) for name in names} for channel in self.channels
            ]
        if found := [channel.eigenpairs for channel in self.channels if channel.eigenpairs]:
            summary["eigenpairs"] = [
                {"energies": states.energies.tolist(), "residuals": states.residuals.tolist()}
                for states in found
            ]
        return summary | {"levels": [level.to_json() for level in self.levels]}

    def to_state(self) -> State:
        """Return this rank's part of the result file, whose layout is in docs/results.md."""
        arrays = {"populations": self.populations}
        if self.dos is not None:
            arrays |= {f"dos/{name}": once(a, self.comm) for name, a in self.dos._asdict().items()}
        if self.potential is not None:
            arrays["potential"] = once(self.potential, self.comm)
        for k, channel in enumerate(self.channels):
            arrays |= pack_rows(f"channels/{k}/density", channel.density)
            if len(self.channels) > 1:
                arrays[f"channels/{k}/populations"] = channel.populations
            if channel.energy_density:
                arrays |= pack_rows(f"channels/{k}/energy_density", channel.energy_density)
            if states := channel.eigenpairs:
                arrays[f"channels/{k}/eigenpairs/energies"] = once(states.energies, self.comm)
                arrays[f"channels/{k}/eigenpairs/vectors"] = states.vectors
                arrays[f"channels/{k}/eigenpairs/residuals"] = once(states.residuals, self.comm)
        meta = {
            "summary": self.summary(),
            "units": self.units,
            "options": self.options,
            "provenance": self.provenance,
            "dos": self.dos is not None,
        }
        return State(meta | shifts_to_meta(self.channels[0].density), arrays)

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm, rows: int | None = None) -> Result:
        """Read what `to_state` gave, on any number of ranks. Collective.

        This rank gets so many `rows` of each matrix, or by default an even share.
        """
        meta, summary = stored.meta, stored.meta["summary"]
        parts = summary.get("channels", [summary])
        arrays = (stored.read(f"dos/{name}") for name in DensityOfStates._fields)
        dos = DensityOfStates(*arrays) if meta["dos"] else None
        return cls(
            **{name: summary[name] for name in _NUMBERS},
            free_energy=summary.get("free_energy", summary["band_energy"]),
            entropy=summary.get("entropy", 0.0),
            observables=summary.get("observables", {}),
            levels=[Level.from_json(level) for level in summary["levels"]],
            channels=[_read_channel(k, part, stored, comm, rows) for k, part in enumerate(parts)],
            _make_dos=lambda: dos,
            options=meta["options"],
            provenance=meta["provenance"],
            steps=summary.get("steps"),
            changes=summary.get("changes"),
            potential=stored.read("potential") if "steps" in summary else None,
        )


def _total(parts: Sequence[Rows]) -> Rows:
    """Return the sum of the matrices, on the union of their patterns."""
    first = parts[0]
    if len(parts) == 1:
        return first
    row, column, value = map(np.concatenate, zip(*(part.entries() for part in parts), strict=True))
    local = sparse.csr_matrix((value, (row - first.start, column)), shape=first.local.shape)
    return replace(first, local=local)


def _read_channel(
    k: int, summary: dict[str, Any], stored: Stored, comm: MPI.Comm, rows: int | None
) -> ChannelResult:
    group, meta = f"channels/{k}", stored.meta
    energy_density = states = None
    if meta["options"]["energy_density"]:
        energy_density = unpack_matrix(f"{group}/energy_density", stored, comm, rows)
    if "eigenpairs" in meta["summary"]:
        states = States(
            stored.read(f"{group}/eigenpairs/energies"),
            read_share(f"{group}/eigenpairs/vectors", stored, comm, rows),
            stored.read(f"{group}/eigenpairs/residuals"),
        )
    populations = f"{group}/populations" if "channels" in meta["summary"] else "populations"
    return ChannelResult(
        summary["band_energy"],
        summary["electrons"],
        summary.get("observables", {}),
        unpack_matrix(f"{group}/density", stored, comm, rows),
        energy_density,
        read_share(populations, stored, comm, rows),
        states,
        **{name: summary.get(name) for name in _SPIN_LEVELS if "moment" in meta["options"]},
    )
