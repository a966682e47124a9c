"""`parerg convert`: write a matrix, a model or a supercell in another format."""

import argparse

from parerg.cli import source
from parerg.errors import InputError

HELP = "write a matrix in another format, so that a large text file is parsed once"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("input", nargs="?", metavar="IN", help="a matrix file; leave it out with --model")
    add("output", metavar="OUT", help="*.h5, .mtx, .npz, .petsc, .csc (ELSI) or .matrix (PEXSI)")
    add(
        "--to",
        metavar="FORMAT",
        help="h5, mtx, npz, petsc, elsi, pexsi-text or pexsi-binary (default: by OUT's suffix)",
    )
    add("--overlap-output", metavar="FILE", help="where to write the S that comes with IN")
    add("--electrons", type=float, metavar="N", help="the count to record (h5, mtx, elsi)")
    add("--quiet", action="store_true", help="print nothing")
    source.add_building_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the input and write it in the output's format, on any number of ranks."""
    from parerg.io.atomic import check_writable
    from parerg.io.matrices import output_format, write_matrix
    from parerg.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    outputs = [args.output] + ([] if args.overlap_output is None else [args.overlap_output])
    args.files, args.overlap = [] if args.input is None else [args.input], None
    if not args.files and args.model is None:
        raise InputError("give the file to read and the file to write, or --model and the latter")
    for k, path in enumerate(outputs):
        output_format(path, args.to)
        check_writable(path, [*args.files, *outputs[:k]], comm)

    found = source.load(args, comm, beside=args.overlap_output is not None)
    for path in outputs:
        check_writable(path, [*found.files, *found.overlap_files], comm)
    if len(found.H) > 1:
        raise InputError(f"{args.input} holds {len(found.H)} matrices; pick one with --block")
    if found.S and args.overlap_output is None:
        raise InputError(f"{args.input} holds an overlap too; name its file with --overlap-output")
    if args.overlap_output is not None and not found.S:
        raise InputError("--overlap-output is for an input that holds an overlap")

    (H,) = found.H
    write_matrix(
        args.output,
        H,
        format=args.to,
        electrons=found.electrons if args.electrons is None else args.electrons,
        units=found.units,
        spin_degeneracy=found.spin_degeneracy,
    )
    if found.S:
        write_matrix(args.overlap_output, found.S[0], format=args.to)
    entries = comm.allreduce(H.local.nnz)
    if comm.rank == 0 and not args.quiet:
        size = f"{H.n:,} rows, {entries:,} entries"
        print(f"wrote {' and '.join(outputs)} from {found.description}: {size}")
    return 0
