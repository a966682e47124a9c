"""Writes the C header, the C stubs and the Fortran module of libparerg_pexsi."""

import re

from parerg.library.builder.declarations import TYPES, Entry, bridge_call, c_header, read_entries

VERSION = "2.0.0"  # of the interface that is followed
REMARK = "parerg's independent implementation of a part of PEXSI's interface."

# The fields of the options, in the order of their layout in memory.
OPTIONS = [
    ("double", "spin temperature gap deltaE"),
    ("int", "numPole isInertiaCount maxPEXSIIter"),
    ("double", "muMin0 muMax0 mu0 muInertiaTolerance muInertiaExpansion muPEXSISafeGuard"),
    ("double", "numElectronPEXSITolerance"),
    ("int", "matrixType isSymbolicFactorize isConstructCommPattern solver symmetricStorage"),
    ("int", "ordering rowOrdering npSymbFact symmetric transpose method nPoints verbosity iFLAG"),
]
_FIELDS = [(TYPES[kind], name) for kind, names in OPTIONS for name in names.split()]

_PLAN_IN_FORTRAN = """\
    function f_ppexsi_plan_initialize(comm, rows, columns, log, info) result(plan) &
      bind(C, name="f_ppexsi_plan_initialize")
      import
      integer(c_int), intent(in) :: comm
      integer(c_int), value :: rows, columns, log
      integer(c_int), intent(out) :: info
      integer(c_intptr_t) :: plan
    end function"""


def sources() -> dict[str, str]:
    """Return the text of each file, by its name."""
    entries = read_entries("pexsi")
    declarations = [
        "typedef intptr_t PPEXSIPlan;",
        "typedef struct {",
        *(f"    {kind.c} {name};" for kind, name in _FIELDS),
        "} PPEXSIOptions;",
        "PPEXSIPlan PPEXSIPlanInitialize(MPI_Comm comm, int rows, int cols, int log, int *info);",
        *(f"{entry.prototype(f'PPEXSI{entry.name}')}; /* {entry.status} */" for entry in entries),
    ]
    stubs = ['#include "c_pexsi_interface.h"', '#include "bridge.h"']
    stubs += [_stub(entry) for entry in entries if entry.status != "direct"]
    module = [
        f"! {REMARK}",
        "module f_ppexsi_interface",
        "  use, intrinsic :: iso_c_binding",
        "  implicit none",
        "  type, bind(C) :: f_ppexsi_options",
        *(f"    {kind.fortran} :: {name}" for kind, name in _FIELDS),
        "  end type",
        "  interface",
        _PLAN_IN_FORTRAN,
        *(x.fortran_interface(f"f_ppexsi_{_in_words(x)}", f"PPEXSI{x.name}") for x in entries),
        "  end interface",
        "end module\n",
    ]
    return {
        "c_pexsi_interface.h": c_header("PARERG_PEXSI_H", REMARK, declarations),
        "pexsi_stubs.c": "\n".join([*stubs, ""]),
        "f_ppexsi_interface.f90": "\n".join(module),
    }


def _in_words(entry: Entry) -> str:
    """Return the name in Fortran's spelling: LoadRealHSMatrix is load_real_hs_matrix."""
    name = entry.name.replace("SelInv", "Selinv")
    return re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


def _stub(entry: Entry) -> str:
    body = "*info = 0;"
    if entry.status == "served":
        method = _in_words(entry).removeprefix("plan_")
        body = f"*info = {bridge_call(f'pexsi.{method}', entry.arguments[:-1])};"
    elif entry.status == "refused":
        body = f'parerg_bridge_refuse("PPEXSI{entry.name}");'
    return f"{entry.prototype(f'PPEXSI{entry.name}')} {{ {body} }}"
