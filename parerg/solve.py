"""`parerg.solve` and `parerg.predict`. Importing them loads neither NumPy nor MPI."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from parerg.reuse import Reuse

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.forecast import Forecast
    from parerg.driver.inputs import MatrixLike
    from parerg.methods.contract import Monitor
    from parerg.result import Result


def solve(
    H: MatrixLike | Sequence[MatrixLike],
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    electrons: float | None = None,
    filling: float | None = None,
    mu: float | None = None,
    spin_degeneracy: float | None = None,
    weights: Sequence[float] | None = None,
    kmesh: Sequence[int] | str | None = None,
    kshift: Sequence[float] | float | str | None = None,
    kT: float | str | None = None,
    smearing: str = "fermi",
    moment: float | None = None,
    overlap_cutoff: float | None = None,
    tol: float = 1e-8,
    method: str = "auto",
    engine: str = "auto",
    observables: Mapping[str, MatrixLike | Sequence[MatrixLike]] | None = None,
    pattern: MatrixLike = None,
    energy_density: bool = False,
    states: int = 0,
    reuse: Reuse | None = None,
    units: str | None = None,
    comm: MPI.Comm | None = None,
    teams: int | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    beta0: float | None = None,
    q: float | None = None,
    order: int | None = None,
    cut: float | None = None,
    max_levels: int | None = None,
    radius: int | None = None,
) -> Result:
    """The density matrix rho = g sum_k f(e_k) v_k v_k* of H v = e S v, and what follows from it.

    Call it on every rank of `comm`. It prints nothing.

    >>> import numpy as np, parerg
    >>> round(parerg.solve(np.array([[0, -1], [-1, 0]]), electrons=2).band_energy, 9)
    -2.0

    Args:
        H: a Hermitian PETSc Mat, SciPy sparse matrix, NumPy array or periodic `Cell`; a list or a
            stack of them (spin channels or k-points) that share a Fermi level; a sisl
            Hamiltonian; or the system of `parerg.load`. Each rank passes the whole matrix, or each
            its own rows, or one rank all and the others None.
        S: the overlap: one for all channels, or one for each.
        electrons, filling, mu: exactly one of the electron count, the count as a fraction of a
            full band, and the chemical potential.
        spin_degeneracy: g, the electrons in a full state. The default is 2, or 1 for a sisl
            Hamiltonian with spin.
        weights: a factor on g for each channel. The default is 1 for each.
        kmesh: the lengths of a Gamma-centred mesh of k-points, for a periodic H. Counts and
            energies are then those of one cell, and rho comes back in real space.
        kshift: shifts the mesh by so many of its steps along each direction, as (0.5, 0.5, 0).
        kT: the temperature, or the width of the smearing, in H's units. The default is 0. Where
            the units are known it may be a text such as "300K" or "25meV".
        smearing: "fermi", "gaussian", "mp1" (Methfessel-Paxton) or "cold" (Marzari-Vanderbilt).
        moment: the first spin's electrons less the second's. Each then has its own Fermi level.
        overlap_cutoff: leave out the directions in which S, with a unit diagonal, is below this.
        tol: the band energy is right within tol g n dE, where dE is half the spectrum's width.
        method: "auto", "poles", "folded", "dense", or the paper's "feshbach", "mean-field",
            "erg", "foe".
        engine: for "folded": "auto", the tuned kernels, or "petsc", PETSc's own products.
        observables: named Hermitian matrices A, for Tr(rho A). A vector stands for a diagonal A.
        pattern: a matrix at whose stored entries rho is wanted, instead of those of H, S and the
            diagonal.
        energy_density: also give g sum_k f(e_k) e_k v_k v_k*, for forces.
        states: how many eigenpairs nearest the Fermi level to give for each channel.
        reuse: a `Reuse` that is passed to each step of a self-consistent loop.
        units: the name of H's unit of energy, to label the result.
        comm: the ranks that solve. The default is a Mat's own, or else all.
        teams: the number of groups into which the ranks divide, to work on different poles and
            channels at once. The default chooses it from the memory and the predicted time.
        monitor: a `Monitor` that hears of the progress.
        checkpoint: a folder in which progress is saved, and from which the same call continues.
        checkpoint_interval: the seconds between saves inside a level.
        max_time: save and raise `Stopped` before this many seconds have passed.
        beta0, q, order, cut, max_levels, radius: the parameters of the paper's methods.

    Raises `InputError` or `AccuracyError`, on all ranks. An answer that misses the tolerance is
    returned with `converged` false and a `RuntimeWarning`.
    """
    started = time.monotonic()
    from parerg.driver.call import public_call
    from parerg.driver.job import prepare
    from parerg.driver.solving import finish
    from parerg.methods.contract import PaperParameters

    paper: dict[str, Any] = dict(
        beta0=beta0, q=q, order=order, cut=cut, max_levels=max_levels, radius=radius
    )
    if isinstance(reuse, dict):  # `Reuse` was once a dictionary, and a plain one served too.
        reuse = reuse.setdefault("parerg", Reuse())
    with public_call(
        H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
    ) as supervision:
        job = prepare(
            H,
            S,
            observables=observables,
            pattern=pattern,
            units=units,
            comm=comm,
            electrons=electrons,
            filling=filling,
            mu=mu,
            spin_degeneracy=spin_degeneracy,
            weights=weights,
            kmesh=kmesh,
            kshift=kshift,
            kT=kT,
            smearing=smearing,
            moment=moment,
            overlap_cutoff=overlap_cutoff,
            tol=tol,
            method=method,
            engine=engine,
            energy_density=energy_density,
            states=states,
            teams=teams,
            paper=PaperParameters(**{k: value for k, value in paper.items() if value is not None}),
        )
        return finish(job, supervision, reuse)


def predict(
    H: MatrixLike | Sequence[MatrixLike],
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    ranks: int | None = None,
    **arguments: Any,
) -> Forecast:
    """Predict the method, time and memory of `parerg.solve`, as `--dry-run` does.

    It checks the input, and solves nothing. Call it on every rank of `comm`.

    >>> import parerg
    >>> forecast = parerg.predict(parerg.load(model="square:100x100"), method="poles")
    >>> forecast.method, forecast.fits
    ('poles', True)

    Args:
        H, S, arguments: those of `parerg.solve`. No checkpoint is read or written.
        ranks: the number of ranks to predict for. The default is those that make this call.

    Returns:
        A `Forecast`, whose `estimates[method]` has the `seconds` and the `bytes_per_rank`.
    """
    from inspect import signature

    from parerg.driver.call import check_names, public_call
    from parerg.driver.forecast import forecast
    from parerg.driver.job import prepare
    from parerg.methods.contract import PaperParameters

    with public_call(H, arguments.get("comm")):
        check_names("predict", arguments, tuple(signature(solve).parameters))
        for name in ("reuse", "monitor", "checkpoint", "checkpoint_interval", "max_time"):
            arguments.pop(name, None)
        paper = {name: arguments.pop(name, None) for name in vars(PaperParameters())}
        return forecast(prepare(H, S, paper=PaperParameters(**paper), **arguments), ranks)
