"""NTPoly's density matrix, through the C interface of conda-forge's package `ntpoly`.

    python benchmarks/ntpoly.py PREFIX FOLDER STATES THRESHOLD

It reads H.mtx and S.mtx in FOLDER, writes rho.mtx there, and prints the seconds of S^(-1/2) and of
the purification TRS2. This is a process of its own, because the package brings its own MPI.
"""

import ctypes
import sys
import time
from ctypes import byref, c_double, c_int

HANDLE = c_int * 12  # NTPoly's objects
WORLD = 0  # Open MPI's Fortran handle of MPI_COMM_WORLD
CONVERGED = 1e-3  # the last change, in the energy or in the norm: a finer one adds only time


def main(prefix: str, folder: str, states: str, threshold: str) -> None:
    """Solve, and print the time."""
    mpi = ctypes.CDLL(f"{prefix}/lib/libmpi.so", ctypes.RTLD_GLOBAL)
    library = ctypes.CDLL(f"{prefix}/lib/libNTPolyWrapper.so")
    mpi.MPI_Init(None, None)
    library.ConstructGlobalProcessGrid_default_wrp(byref(c_int(WORLD)))

    def file(name: str) -> tuple[bytes, object]:
        path = f"{folder}/{name}.mtx".encode()
        return path, byref(c_int(len(path)))

    H, S, Z, rho, settings = (HANDLE() for _ in range(5))
    library.ConstructMatrixFromMatrixMarket_ps_wrp(H, *file("H"))
    library.ConstructMatrixFromMatrixMarket_ps_wrp(S, *file("S"))
    library.GetMatrixActualDimension_ps_wrp(H, byref(n := c_int()))
    for result in (Z, rho):
        library.ConstructEmptyMatrix_ps_wrp(result, byref(n))
    library.ConstructSolverParameters_wrp(settings)
    library.SetParametersThreshold_wrp(settings, byref(c_double(float(threshold))))
    library.SetParametersConvergeDiff_wrp(settings, byref(c_double(CONVERGED)))

    began = time.process_time()
    library.InverseSquareRoot_wrp(S, Z, settings)
    count, energy, mu = c_double(float(states)), c_double(), c_double()
    library.TRS2_wrp(H, Z, byref(count), rho, byref(energy), byref(mu), settings)
    print(time.process_time() - began)
    library.WriteMatrixToMatrixMarket_ps_wrp(rho, *file("rho"))
    mpi.MPI_Finalize()


if __name__ == "__main__":
    main(*sys.argv[1:])
