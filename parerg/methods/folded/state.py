"""What a run knows after each level."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.methods.folded.error import ErrorBudget, Thresholds
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.methods.folded.setup.hamiltonian import OrthogonalHamiltonian
from parerg.methods.folded.setup.spectrum import SpectralEstimate


@dataclass(frozen=True)
class LevelCorrection:
    """What a level leaves for the way back: its change in rho, and U* of the level below.

    At level 0 `delta` is an array that is stored like H.
    """

    delta: np.ndarray | BlockMatrix
    basis: BlockMatrix | None


@dataclass
class ChannelState:
    """One Hamiltonian's way down.

    `tiling` cuts level 0's rows, and `blocks` are the first tiles of its blocks. `count` is the
    trace of rho so far. `operators` are the current level's, and None at level 0.
    """

    hamiltonian: OrthogonalHamiltonian
    tiling: Tiling
    blocks: np.ndarray
    count: float = 0.0
    corrections: list[LevelCorrection] = field(default_factory=list)
    operators: ProjectedOperators | None = None

    @property
    def weight(self) -> float:
        """The electrons that a full state holds."""
        return self.hamiltonian.channel.weight

    @property
    def fill(self) -> float:
        """The stored fraction of the current level's matrix: H at level 0, and G below it."""
        if self.operators is None:
            H = self.hamiltonian.H
            return H.comm.allreduce(H.local.nnz) / H.n**2
        return self.operators.G.entries_stored() / max(self.operators.dim, 1) ** 2

    def absorb(self, delta: np.ndarray) -> float:
        """Count a change in rho, stored like the current level's H. Returns g Tr(delta H)."""
        comm = self.tiling.comm
        if self.operators is None:
            H, count = self.hamiltonian.H.local.data, self.hamiltonian.trace(delta)
        else:
            H = self.operators.H.values
            count = comm.allreduce(self.operators.H.with_values(delta).trace())
        self.count += count
        energy = comm.allreduce(np.vdot(H, delta).real) + self.hamiltonian.origin * count
        return float(self.weight * energy)


@dataclass
class SharedState:
    """What all channels share. `window` is that of the last finished level, or level 0's guess.

    `sinking` is how far G's eigenvalues may have fallen. `integrated_dos` has two rows: energies,
    and the electrons that fit below them. From level 0 come G's largest diagonal entry `peak`, and
    each channel's `traces` of T_k(H).
    """

    thresholds: Thresholds
    spectrum: SpectralEstimate
    window: Window
    attempt: int
    budget: ErrorBudget = field(default_factory=ErrorBudget)
    sinking: float = 0.0
    peak: float = 1.0
    integrated_dos: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    traces: list[list[float]] = field(default_factory=list)

    def refine_dos(self, energies: np.ndarray, electrons: np.ndarray) -> None:
        """Replace the part of `integrated_dos` that a finer piece covers, and keep it rising."""
        if len(energies):
            old = self.integrated_dos
            below, above = old[:, old[0] < energies[0]], old[:, old[0] > energies[-1]]
            below[1] = np.minimum(below[1], electrons[0])
            above[1] = np.maximum(above[1], electrons[-1])
            self.integrated_dos = np.hstack([below, [energies, electrons], above])
