"""Writes the C header, the C stubs and the Fortran module of libparerg_elsi."""

import re

from parerg.library.builder.declarations import Entry, bridge_call, c_header, read_entries

VERSION = "2.12.0"  # of the interface that is followed; hosts ask for 2.9.1 or more
REMARK = "parerg's independent implementation of a part of ELSI's interface."


def sources() -> dict[str, str]:
    """Return the text of each file, by its name."""
    entries = read_entries("elsi")
    handles = [
        f"typedef struct parerg_{name} *{name};" for name in ("elsi_handle", "elsi_rw_handle")
    ]
    prototypes = [f"{entry.prototype(_c_name(entry))}; /* {entry.status} */" for entry in entries]
    stubs = [_stub(entry) for entry in entries if entry.status != "direct"]
    return {
        "elsi.h": c_header("PARERG_ELSI_H", REMARK, handles + prototypes),
        "elsi_stubs.c": "\n".join(['#include "elsi.h"', '#include "bridge.h"', *stubs, ""]),
        "elsi.f90": _module(entries),
    }


def generic_name(entry: Entry) -> str:
    """Return the name by which a Fortran host calls the entry point, without `elsi_`."""
    return re.sub("_i[48]$", "", entry.name)


def _c_name(entry: Entry) -> str:
    return f"c_elsi_{entry.name.removesuffix('_i4')}"


def _stub(entry: Entry) -> str:
    # A Pointer knows its type, so one method serves real and complex matrices.
    method = "create" if entry.name == "init" else re.sub("_real|_complex", "", generic_name(entry))
    body = ""
    if entry.status == "served":
        body = f"{bridge_call(f'elsi.{method}', entry.arguments)};"
    elif entry.status == "refused":
        body = f'parerg_bridge_refuse("elsi_{entry.name}");'
    return f"{entry.prototype(_c_name(entry))} {{ {body} }}"


def _module(entries: list[Entry]) -> str:
    generics = {generic_name(entry) for entry in entries if generic_name(entry) != entry.name}
    lines = [
        f"! {REMARK}",
        "module elsi",
        "  use, intrinsic :: iso_c_binding",
        "  implicit none",
        "  private",
        *(f"  public :: elsi_{name}" for name in dict.fromkeys(map(generic_name, entries))),
    ]
    for handle in ("elsi_handle", "elsi_rw_handle"):
        lines += [f"  type, public :: {handle}", "    integer(c_intptr_t) :: key = 0", "  end type"]
    for name in sorted(generics):
        cases = f"    module procedure elsi_{name}_i4, elsi_{name}_i8"
        lines += [f"  interface elsi_{name}", cases, "  end interface"]
    lines += [
        "  interface",
        '    subroutine refuse(name) bind(C, name="parerg_bridge_refuse")',
        "      import",
        "      character(kind=c_char), intent(in) :: name(*)",
        "    end subroutine",
        *(
            _with_keys(entry).fortran_interface(f"c_{entry.name}", _c_name(entry))
            for entry in entries
            if entry.status in ("served", "direct")
        ),
        "  end interface",
        "contains",
        *map(_subroutine, entries),
        "end module\n",
    ]
    return "\n".join(lines)


def _with_keys(entry: Entry) -> Entry:
    """Return the entry point as C sees it: the handle is an integer of a pointer's size."""
    arguments = [x._replace(kind="plan") if x.kind == "handle" else x for x in entry.arguments]
    return entry._replace(arguments=arguments)


def _subroutine(entry: Entry) -> str:
    lines = [argument.in_fortran("intent(in)") for argument in entry.arguments]
    if entry.status == "refused":
        lines.append(f'call refuse("elsi_{entry.name}"//c_null_char)')
    elif entry.status != "ignored":
        names = entry.fortran_names().replace("handle", "handle%key")
        lines.append(f"call c_{entry.name}({names})")
    body = "".join(f"    {line}\n" for line in lines)
    return f"  subroutine elsi_{entry.name}({entry.fortran_names()})\n{body}  end subroutine"
