"""`parerg.load`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.system import System


def load(
    *paths: str | Path,
    overlap: str | Path | Sequence[str | Path] | None = None,
    model: str | None = None,
    periodic: bool = False,
    supercell: Sequence[int] | int | str | None = None,
    open: Sequence[int] | str | None = None,
    hopping_cutoff: float | None = None,
    disorder: float | None = None,
    seed: int = 0,
    block: int | None = None,
    geometry: str | Path | None = None,
    orbitals: dict[str, int] | None = None,
    comm: MPI.Comm | None = None,
) -> System:
    """Read a Hamiltonian from files, or build a model, as the command does.

    Call it on every rank of `comm`. Each rank keeps only its own rows.

    >>> import parerg
    >>> ring = parerg.load(model="chain:6", periodic=True)
    >>> round(parerg.solve(ring).band_energy, 9)
    4.0

    Args:
        paths: the files or folders of H. The format is recognised from the content. Several are
            channels (spins or k-points) that share one Fermi level.
        overlap: the file of S, or one for each H. By default it is found where the program that
            wrote H has put it.
        model: in place of files, "chain:N", "square:LxW", "cubic:LxWxH" or "graphene:LxW".
        periodic: whether a model's ends are closed.
        supercell: how often a periodic file's cell is repeated, as (8, 8, 1) or "8x8x1".
        open: the directions that are left open, as "bc" or (1, 2).
        hopping_cutoff: a cell's hoppings below this are left out.
        disorder, seed: the full width of uniform noise on the diagonal, and its random seed.
        block: take only this spin or k-point of a file, counting from 1.
        geometry: a file with the atoms of one cell, in the order of H's rows.
        orbitals: the orbitals of each species in `geometry`, as {"C": 4, "H": 1}.
        comm: the ranks that hold the matrices, and that will work on them. The default is all.

    Returns:
        A `System`, which every call takes in place of H. It brings the overlap, the number of
        electrons, the spin, the units, the atoms and the warnings of its files.

    Raises `InputError` on all ranks.
    """
    from parerg.driver.call import check_alike, public_call
    from parerg.driver.inputs import communicator
    from parerg.driver.loading import Source, read

    given: dict[str, Any] = dict(
        overlap=overlap,
        model=model,
        periodic=periodic,
        supercell=supercell,
        open=open,
        hopping_cutoff=hopping_cutoff,
        disorder=disorder,
        seed=seed,
        block=block,
        geometry=geometry,
        orbitals=orbitals,
    )
    with public_call(None, comm):
        source, ranks = Source(paths, **given), communicator(None, comm)
        check_alike(ranks, repr(source))
        return read(source, ranks)
