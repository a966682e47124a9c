from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parerg.errors import InputError
from parerg.models import Cell, Tiling, supercell
from parerg.models import cell as module
from tests.io.matrices.samples import whole

pytestmark = pytest.mark.collective


def random_cell(orbitals, count=60):
    rng = np.random.default_rng(orbitals)
    row, column = rng.integers(orbitals, size=(2, count))
    value = rng.normal(size=count) + 1j * rng.normal(size=count)
    return Cell(orbitals, rng.integers(-3, 4, (count, 3)) // 2, row, column, value)


def kronecker(cell, tiling):
    """The sum over couplings of a translation in each direction times a matrix unit."""
    total = 0
    for shift, row, column, value in zip(*cell.parts, strict=True):
        factors = [
            np.roll(np.eye(n), step, axis=1) if closed else np.eye(n, k=step)
            for n, step, closed in zip(tiling.shape, shift, tiling.periodic, strict=True)
        ]
        unit = np.zeros((cell.orbitals,) * 2)
        unit[row, column] = 1
        total = total + value * reduce(np.kron, [*factors, unit])
    return total


@pytest.mark.parametrize("orbitals", [1, 2, 7])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (4, 3, 2)])
@pytest.mark.parametrize("periodic", [(True,) * 3, (True, False, False), (False,) * 3])
def test_against_kronecker_products(orbitals, shape, periodic, comm, monkeypatch):
    monkeypatch.setattr(module, "BATCH", 500)
    cell, tiling = random_cell(orbitals), Tiling(shape, periodic)
    assert_allclose(whole(supercell(cell, tiling, comm)), kronecker(cell, tiling), atol=1e-14)


def test_the_cutoff_judges_pairs_before_images_add_and_spares_on_site_energies(comm):
    steps = [0, 1, -1, 2, -2, 3, 3, -3]
    values = [0.01, 0.1, 0.09999999, 0.06, 0.06, 0.06, 0.06, 0.12]
    cell = Cell(1, [[step, 0, 0] for step in steps], [0] * 8, [0] * 8, values)
    H = whole(supercell(cell, Tiling((4, 1, 1), cutoff=0.1), comm))
    assert_allclose(H[0], [0.01, 0.1 + 0.12, 0, 0.09999999 + 0.12], rtol=1e-15)


def test_a_rank_receives_only_the_couplings_of_its_rows(comm, monkeypatch):
    seen, build = set(), module.reached
    monkeypatch.setattr(
        module, "reached", lambda cell, *rest: seen.update(cell.row) or build(cell, *rest)
    )
    rows = supercell(random_cell(9, 200), Tiling(), comm)
    assert_array_equal(sorted(seen), np.arange(*rows.cuts[comm.rank : comm.rank + 2]))


@pytest.mark.parametrize(
    "parts",
    [
        ([[0, 0]], [0], [0], [1.0]),
        ([[0, 0, 0]], [0], [2], [1.0]),
        ([[0, 0, 0]], [-1], [0], [1.0]),
        ([[2**32, 0, 0]], [0], [0], [1.0]),
        ([[0.5, 0, 0]], [0], [0], [1.0]),
    ],
)
def test_a_malformed_cell_is_refused(parts, comm):
    with pytest.raises(InputError, match="a cell"):
        supercell(Cell(2, *parts), Tiling(), comm)
