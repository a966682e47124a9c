"""Puts a compiled product behind PETSc's MatMatMult, as a matrix of type `python`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from parerg.parallel.runtime import MPI, PETSc

L = TypeVar("L")
R = TypeVar("R")
T = TypeVar("T")


class Shape(NamedTuple):
    """This rank's share of a product's rows, inner dimension and columns."""

    rows: int
    inner: int
    columns: int


@contextmanager
def many_products(comm: MPI.Comm) -> Iterator[None]:
    """Keep PETSc from duplicating `comm` for each product, as it does while no object uses it."""
    holder = PETSc.Vec().create(comm)
    try:
        yield
    finally:
        holder.destroy()


def mat_mat_mult(comm: MPI.Comm, shape: Shape, left: L, right: R, kernel: Callable[[L, R], T]) -> T:
    """Have PETSc multiply two distributed matrices, for which `kernel` is the numeric phase."""
    shells = [_Shell(left, kernel), _Shell(right)]
    mats = [
        shell.attach(PETSc.Mat().create(comm), ((rows, None), (columns, None)))
        for shell, rows, columns in zip(shells, shape, shape[1:], strict=False)
    ]
    try:
        mats.append(mats[0].matMult(mats[1]))
        shells.append(mats[2].getPythonContext())
        return shells[2].content
    finally:
        for shell in shells:  # PETSc may keep a context for longer than its matrix
            shell.content = shell.kernel = None
        for mat in reversed(mats):
            mat.destroy()


class _Shell:
    """The context of a matrix. PETSc fixes the names of the product's three methods."""

    def __init__(self, content: Any = None, kernel: Any = None) -> None:
        self.content, self.kernel = content, kernel

    def attach(self, mat: PETSc.Mat, sizes: tuple[Any, Any]) -> PETSc.Mat:
        """Make `mat` this context's matrix."""
        mat.setSizes(sizes)
        mat.setType(PETSc.Mat.Type.PYTHON)
        mat.setPythonContext(self)
        mat.setUp()
        mat.assemble()
        return mat

    def productSetFromOptions(self, _mat: PETSc.Mat, kind: str, *_operands: PETSc.Mat) -> bool:
        return kind == "AB"

    def productSymbolic(
        self, _mat: PETSc.Mat, product: PETSc.Mat, _kind: str, a: PETSc.Mat, b: PETSc.Mat, _c: None
    ) -> None:
        _Shell().attach(product, (a.getSizes()[0], b.getSizes()[1]))

    def productNumeric(
        self, _mat: PETSc.Mat, product: PETSc.Mat, _kind: str, a: PETSc.Mat, b: PETSc.Mat, _c: None
    ) -> None:
        left, right = a.getPythonContext(), b.getPythonContext()
        product.getPythonContext().content = left.kernel(left.content, right.content)
