"""The `petsc` engine keeps the promise on PETSc's products, and the tuned ones agree with it."""

import numpy as np
import pytest

import parerg
from parerg.linalg import kernels
from parerg.parallel.memory import Memory
from parerg.parallel.runtime import PETSc
from tests.methods.folded import matrices as m
from tests.methods.folded.test_promise import CASES, ENGINES, TOLERANCES, posed
from tests.methods.folded.test_properties import random_problem
from tests.methods.turns import in_turn, quick_on
from tests.reference import Exact, chain, check_promise, dense

pytestmark = pytest.mark.collective
QUICK = {"flat band, nearly empty": 1, "given mu": 2, "insulator": 3, "hot": 3}  # on so many ranks


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        pytest.param(name, tol, marks=in_turn(QUICK.get(name, 0), name in QUICK and tol == 1e-8))
        for name in CASES
        for tol in TOLERANCES
    ],
)
def test_it_keeps_the_promise_and_the_tuned_engines_agree(name, tol, route, comm, monkeypatch):
    H, options, exact = posed(name)
    options = {**options, "tol": tol, "comm": comm}
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "_library", None)  # any call of a kernel of ours fails
        plain = check_promise(H, exact=exact, **route("petsc"), **options)
    tuned = parerg.solve(H, **route(ENGINES[len(name) % len(ENGINES)]), **options)
    moved = options.get("mu", 0) * (tuned.electrons - plain.electrons)
    difference = tuned.band_energy - plain.band_energy - moved
    assert abs(difference) <= tuned.error_estimate + plain.error_estimate
    if not (abs(exact.energies - exact.mu) < np.sqrt(tol) * exact.half_width).any():
        for a, b in zip(tuned.channels, plain.channels, strict=True):
            assert abs(dense(a.density) - dense(b.density)).max() <= 2 * 0.2 * 2 * np.sqrt(tol)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_random_problem(seed, route, comm):
    H, options, _, last = comm.bcast(random_problem(seed))
    check_promise(H, comm=comm, **route("petsc", last), **options)


@quick_on(2)
def test_overlap_energy_density_and_eigenpairs(route, comm, monkeypatch):
    monkeypatch.setattr(kernels, "_library", None)
    H, S = m.shuffled(chain(300, 0.3)), m.shuffled(m.overlap_of(chain(300)))
    options = {"filling": 0.45, "energy_density": True, "states": 3}
    exact = Exact(H, S, **options)
    result = check_promise(H, S, exact=exact, comm=comm, **route("petsc"), **options)
    found, V = result.gather(result.energy_density).tocoo(), result.eigenpairs.vectors
    assert abs(found.data - exact.energy_density()[found.row, found.col]).max() < 1e-4
    V = np.vstack(comm.allgather(V))
    assert abs(H @ V - S @ V * result.eigenpairs.energies).max() < 2e-4


def product_flops():
    matrix = PETSc.Log.Class("Matrix")
    names = "MatMatMultNum", "MatMatTrnMultNum"
    return sum(PETSc.Log.Event(name, matrix).getPerfInfo()["flops"] for name in names)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (1500, {"method": "folded", "engine": "petsc"}),
        (200, {"method": "feshbach", "cut": 0.01}),
    ],
    ids=["folded", "feshbach"],
)
@quick_on(3)
def test_most_flops_are_in_petscs_products(n, options, route, comm):
    route("petsc")
    PETSc.Log.begin()
    before = np.array([product_flops(), PETSc.Log.getFlops()])
    parerg.solve(chain(n, 0.3), filling=0.45, comm=comm, **options)
    products, total = comm.allreduce(np.array([product_flops(), PETSc.Log.getFlops()]) - before)
    assert 0.5 * total < products <= total


def test_what_will_not_fit_is_refused_at_the_start(comm, monkeypatch):
    class Unheard(parerg.Monitor):
        def tick(self, *_):
            pytest.fail("the run has begun")

    monkeypatch.setattr("parerg.methods.contract.available", lambda comm: Memory(2e8, 2e8))
    with pytest.raises(parerg.ParergError, match=r"needs about .* GB of memory"):
        sheet = m.lattice(80, 80)
        parerg.solve(sheet, filling=0.4, method="folded", engine="petsc", monitor=Unheard())
