"""What PETSc does around each product."""

import pytest

from parerg.linalg.shell import many_products
from parerg.parallel.runtime import PETSc

pytestmark = pytest.mark.collective


def renamed(comm, name):
    """Name the duplicate of `comm` that a new matrix gets, and give the name that it had."""
    mat = PETSc.Mat().create(comm)
    inner = mat.getComm().tompi4py()
    before, inner.name = inner.name, name
    mat.destroy()
    return before


def test_many_products_share_one_duplicate_of_the_communicator_and_free_it(comm):
    own = comm.Dup()
    with many_products(own):
        renamed(own, "first")
        assert renamed(own, "second") == "first"
    assert renamed(own, "third") != "second"
    own.Free()
