"""What the method saves, for any number of ranks. The names spelled out here are the format.

Arrays lie under their channel's number. docs/folded.md lists them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.linalg.graph.partition import Renumbering
from parerg.linalg.rows import Rows
from parerg.methods.contract import State, Stored, once, read_part
from parerg.methods.folded.error import ErrorBudget, Thresholds
from parerg.methods.folded.filters.purified import Purification
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.methods.folded.projection.sweep import Sweep
from parerg.methods.folded.setup.hamiltonian import SetupState
from parerg.methods.folded.setup.loewdin import InverseRoot
from parerg.methods.folded.setup.plan import Plan
from parerg.methods.folded.setup.spectrum import SpectralEstimate
from parerg.methods.folded.state import ChannelState, LevelCorrection, SharedState
from parerg.numerics.inverse_sqrt import Iterate
from parerg.parallel.comm import even_cuts, offsets
from parerg.parallel.runtime import MPI

Arrays = dict[str, np.ndarray]
Matrices = type[BlockMatrix]

# The stored name of each matrix of which a sweep keeps rows.
SWEEP_MATRICES = {
    "U": "U",
    "X": "X",
    "H": "A",
    "a": "a",
    "b": "b",
    "b(1-G)": "e",
    "2(a/G)X": "c",
    "bG": "d",
}
# What is stored of the `Plan`, each as the field of that name.
PLAN_KEYS = "engine", "width", "block", "tile", "seconds", "bytes_total", "bytes_root"
# Earlier releases had other engines for level 0, whose work these take over.
SUCCESSORS = {"cones": "tiles", "petsc": "tiles", "whole": "probes"}


# Before level 0


def pack_setup(setups: Sequence[SetupState], thresholds: Thresholds, attempt: int) -> State:
    """The row order and S^(-1/2) of the first channels, before there is a plan."""
    roots, arrays = _pack_roots(setups)
    meta = {"roots": roots, "accuracy": _thresholds_meta(thresholds), "attempt": attempt}
    return State(meta, arrays)


def setup_settings(stored: Stored) -> tuple[Thresholds, int]:
    """The `thresholds` and the `attempt` of `pack_setup`."""
    return _thresholds(stored.meta["accuracy"]), stored.meta["attempt"]


def unpack_setup(
    stored: Stored, matrices: Matrices, given: Sequence[Rows], cuts: Sequence[np.ndarray]
) -> list[SetupState]:
    """The saved setups. Each channel's rows are divided like `given`, and then at `cuts`."""
    setups = []
    # Format 1 saved no roots.
    for index, numbers in enumerate(stored.meta.get("roots", [{}] * len(given))):
        H = given[index]
        target = stored.read(f"{index}/numbering", H.start, H.start + H.local.shape[0])
        numbering = Renumbering(target, H.cuts, cuts[index], H.comm)
        root = _root(f"{index}/root", stored, matrices, numbers, numbering) if numbers else None
        setups.append(SetupState(numbering, root))
    return setups


def _pack_roots(setups: Sequence[SetupState]) -> tuple[list[dict[str, Any]], Arrays]:
    roots, arrays = list[dict[str, Any]](), {}
    for index, setup in enumerate(setups):
        arrays[f"{index}/numbering"], root = setup.numbering.target, setup.root
        if isinstance(root, Iterate):
            numbers = {"floor": root.floor, "residual": root.residual, "steps": root.steps}
            parts = {"A": root.A, "B": root.B}
        else:
            numbers, parts = ({"defect": root.defect}, {"Z": root.Z}) if root else ({}, {})
        roots.append(numbers)
        for name, matrix in parts.items():
            arrays[f"{index}/root/sizes"] = once(matrix.rows.sizes, matrix.comm)
            arrays |= _pack_matrix(f"{index}/root/{name}", matrix)
    return roots, arrays


def _root(
    name: str, stored: Stored, matrices: Matrices, numbers: dict[str, Any], numbering: Renumbering
) -> InverseRoot | Iterate[BlockMatrix]:
    """The saved tiles end where the writers' rows did, so they are cut anew."""
    comm, sizes = numbering.comm, stored.read(f"{name}/sizes")
    old = _even_tiling(sizes, comm)
    mine = np.arange(*numbering.cuts[comm.rank : comm.rank + 2])
    new = Tiling.regular(len(mine), int(sizes.max()), comm)

    def matrix(part: str) -> BlockMatrix:
        saved = _matrix(f"{name}/{part}", stored, matrices, old, old).to_csr(0.0)
        lengths, columns, values = Rows(saved, old.starts[old.cuts], comm).fetch(mine)
        rows = sparse.csr_matrix((values, columns, offsets(lengths)), (len(mine), new.dim))
        return matrices.from_csr(new, new, new.mine, rows)

    if "steps" not in numbers:
        return InverseRoot(matrix("Z"), numbers["defect"])
    progress = numbers["floor"], numbers["residual"], numbers["steps"]
    return Iterate(matrix("A"), matrix("B"), *progress)


# After a level, and inside one


def pack_level(shared: SharedState, channels: Sequence[ChannelState], level: int) -> State:
    """Each channel's last correction, and the operators that it leads to."""
    arrays: Arrays = {}
    for index, channel in enumerate(channels):
        last, below = channel.corrections[-1], channel.operators
        if isinstance(last.delta, np.ndarray):
            arrays[f"{index}/delta"] = last.delta
        else:
            arrays |= _pack_matrix(f"{index}/delta", last.delta)
        if last.basis is not None and below is not None:
            arrays[f"{index}/sizes"] = once(last.basis.rows.sizes, last.basis.comm)
            parts = {"basis": last.basis, "X": below.X, "G": below.G, "A": below.H}
            for name, matrix in parts.items():
                arrays |= _pack_matrix(f"{index}/{name}", matrix)
    return _state(shared, channels, level, {}, arrays)


def pack_partial(
    shared: SharedState,
    channels: Sequence[ChannelState],
    level: int,
    trial: dict[str, Any],
    arrays: Arrays,
) -> State:
    """The `arrays` made so far in a level. They hold only for the window or mu in `trial`."""
    return _state(shared, channels, level, {"trial": trial}, arrays)


def _state(
    shared: SharedState,
    channels: Sequence[ChannelState],
    level: int,
    meta: dict[str, Any],
    arrays: Arrays,
) -> State:
    """Level 0 also has the setup, and the tiles, blocks and wanted entries: ranks affect them."""
    if level == 0:
        meta["roots"], setup = _pack_roots([channel.hamiltonian.setup for channel in channels])
        arrays = arrays | setup
        for index, channel in enumerate(channels):
            H = channel.hamiltonian.H
            arrays[f"{index}/tiles"] = once(channel.tiling.sizes, H.comm)
            arrays[f"{index}/blocks"] = once(channel.blocks, H.comm)
            arrays[f"{index}/wanted/counts"] = np.diff(H.local.indptr)
            arrays[f"{index}/wanted/columns"] = H.local.indices
    counts = [channel.count for channel in channels]
    return State({**meta, "ledger": _shared_meta(shared), "counts": counts}, arrays)


def has_plan(stored: Stored) -> bool:
    """Whether this comes from `pack_level` or `pack_partial`."""
    return "ledger" in stored.meta


def trial_of(partial: Stored | None) -> dict[str, Any]:
    """The `trial` of `pack_partial`."""
    return partial.meta["trial"] if partial else {}


def count_of(stored: Stored, index: int) -> float:
    """The trace of a channel's rho."""
    return stored.meta["counts"][index]


def unpack_layout(stored: Stored, index: int, comm: MPI.Comm) -> tuple[Tiling, np.ndarray, Rows]:
    """A channel's tiling, blocks and wanted entries at level 0. The ranks get whole blocks."""
    blocks = stored.read(f"{index}/blocks")
    owned = blocks[even_cuts(len(blocks) - 1, comm.size)]
    tiling = Tiling(stored.read(f"{index}/tiles"), owned, comm)
    rows = tiling.extent(tiling.mine)
    counts = stored.read(f"{index}/wanted/counts", rows.start, rows.stop)
    columns = read_part(f"{index}/wanted/columns", stored, int(counts.sum()), comm)
    parts = np.ones(len(columns), bool), columns, offsets(counts)
    wanted = sparse.csr_matrix(parts, (len(counts), tiling.dim))
    return tiling, blocks, Rows(wanted, tiling.starts[tiling.cuts], comm)


def restore_levels(
    saved: Sequence[Stored], index: int, channel: ChannelState, matrices: Matrices, projected: bool
) -> None:
    """Give a channel the corrections of the saved levels, and the operators of the last."""
    H, tiling = channel.hamiltonian.H, channel.tiling
    for stored in saved:
        delta: np.ndarray | BlockMatrix
        if channel.corrections:
            delta = _matrix(f"{index}/delta", stored, matrices, tiling, tiling)
        else:
            delta = read_part(f"{index}/delta", stored, H.local.nnz, H.comm)
        basis = None
        if projected:
            coarse = _even_tiling(stored.read(f"{index}/sizes"), H.comm)
            basis, tiling = _matrix(f"{index}/basis", stored, matrices, coarse, tiling), coarse
        channel.corrections.append(LevelCorrection(delta, basis))
    if saved and projected:
        X, G, H_below = (
            _matrix(f"{index}/{name}", saved[-1], matrices, tiling, tiling) for name in "XGA"
        )
        channel.operators = ProjectedOperators(X, G, H_below)


def sweep_arrays(sweeps: Sequence[Sweep]) -> Arrays:
    """The finished blocks: for each kind of array, their pieces' lengths and joined values."""
    arrays = {}
    for index, sweep in enumerate(sweeps):
        arrays[f"{index}/sweep/done"] = np.sort(np.array(sweep.records.done, np.int64))
        for kind in sweep.records.kinds:
            name = _sweep_name(index, kind)
            arrays[f"{name}/lengths"], arrays[f"{name}/values"] = sweep.records.joined(kind)
    return arrays


def restore_sweep(stored: Stored, index: int, sweep: Sweep) -> None:
    """Give a channel's sweep the saved blocks that are now this rank's."""
    done, arrays = stored.read(f"{index}/sweep/done"), {}
    first, last = np.searchsorted(done, [sweep.mine.start, sweep.mine.stop])
    for kind in sweep.records.kinds:
        name = _sweep_name(index, kind)
        ends = offsets(stored.read(f"{name}/lengths"))[first : last + 1]
        arrays[kind] = np.diff(ends), stored.read(f"{name}/values", int(ends[0]), int(ends[-1]))
    sweep.records.restore(done[first:last], arrays)


def _sweep_name(index: int, kind: str) -> str:
    matrix, _, part = kind.rpartition(" ")
    if matrix:
        name = SWEEP_MATRICES[matrix] + {"columns": "/columns", "entries": "/data"}[part]
    else:
        name = {"delta": "delta", "traces": "moments", "summary": "sums"}[kind]
    return f"{index}/sweep/{name}"


def purification_arrays(runs: Sequence[Purification]) -> Arrays:
    """Return each channel's iterate, and the number of its steps."""
    arrays = {}
    for index, run in enumerate(runs):
        arrays[f"{index}/iterate/steps"] = once(np.array([run.done]), run.X.comm)
        arrays |= _pack_matrix(f"{index}/iterate", run.X)
    return arrays


def restore_purification(stored: Stored, index: int, run: Purification) -> None:
    """Give a channel's purification its saved iterate."""
    run.done = int(stored.read(f"{index}/iterate/steps")[0])
    run.X = _matrix(f"{index}/iterate", stored, type(run.X), run.X.rows, run.X.rows)


def sample_arrays(samples: Sequence[np.ndarray]) -> Arrays:
    """Each channel's filtered vectors."""
    return {f"{index}/samples": vectors for index, vectors in enumerate(samples)}


def read_samples(stored: Stored, index: int, H: Rows) -> np.ndarray:
    """This rank's rows of a channel's filtered vectors."""
    return stored.read(f"{index}/samples", H.start, H.start + H.local.shape[0])


# What all channels share


def _shared_meta(shared: SharedState) -> dict[str, Any]:
    spectrum = shared.spectrum
    return {
        "attempt": shared.attempt,
        "error": shared.budget.total,
        "error_by_cause": dict(shared.budget.spent),
        "blur": shared.sinking,
        "peak": shared.peak,
        "stairs": shared.integrated_dos.tolist(),
        "moments": shared.traces,
        "accuracy": _thresholds_meta(shared.thresholds),
        "windows": shared.window.chain(),
        "survey": {
            "bounds": list(spectrum.bounds),
            "span": spectrum.width,
            "centre": spectrum.mu,
            "gapped": spectrum.gapped,
            "row_width": spectrum.row_entries,
            "plan": {key: getattr(spectrum.plan, key) for key in PLAN_KEYS},
        },
    }


def unpack_shared(stored: Stored) -> SharedState:
    """What all channels shared when this was saved."""
    meta = stored.meta["ledger"]
    thresholds, survey = _thresholds(meta["accuracy"]), meta["survey"]
    plan = Plan(**{key: survey["plan"][key] for key in PLAN_KEYS})
    if plan.engine in SUCCESSORS:
        block = 0 if plan.engine == "whole" else plan.block
        plan = replace(plan, engine=SUCCESSORS[plan.engine], block=block)
    spectrum = SpectralEstimate(
        bounds=(survey["bounds"][0], survey["bounds"][1]),
        width=survey["span"],
        mu=survey["centre"],
        row_entries=survey["row_width"],
        plan=plan,
        gapped=survey.get("gapped", False),
    )
    return SharedState(
        thresholds=thresholds,
        spectrum=spectrum,
        window=Window.from_chain(thresholds.step, meta["windows"]),
        attempt=meta["attempt"],
        budget=ErrorBudget(dict(meta.get("error_by_cause", {"saved levels": meta["error"]}))),
        sinking=meta["blur"],
        peak=meta["peak"],
        integrated_dos=np.array(meta["stairs"]),
        traces=meta["moments"],
    )


def _thresholds_meta(thresholds: Thresholds) -> dict[str, float]:
    return {"ripple": thresholds.ripple, "tol": thresholds.tol, "slack": thresholds.slack}


def _thresholds(meta: dict[str, float]) -> Thresholds:
    return Thresholds(meta["ripple"], meta["tol"], meta.get("slack", 0.0))


# Block matrices, without their tilings


def _pack_matrix(name: str, matrix: BlockMatrix) -> Arrays:
    counts, columns, values = matrix.to_tiles()
    return {f"{name}/counts": counts, f"{name}/columns": columns, f"{name}/values": values}


def _matrix(
    name: str, stored: Stored, matrices: Matrices, rows: Tiling, columns: Tiling
) -> BlockMatrix:
    mine = rows.mine
    counts = stored.read(f"{name}/counts", mine.start, mine.stop)
    indices = read_part(f"{name}/columns", stored, int(counts.sum()), rows.comm)
    size = int(np.repeat(rows.sizes[mine.start : mine.stop], counts) @ columns.sizes[indices])
    values = read_part(f"{name}/values", stored, size, rows.comm)
    return matrices.from_tiles(rows, columns, mine, counts, indices, values)


def _even_tiling(sizes: np.ndarray, comm: MPI.Comm) -> Tiling:
    return Tiling(sizes, even_cuts(len(sizes), comm.size), comm)
