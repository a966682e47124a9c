"""The entry points of ELSI and PEXSI, from which their headers, modules and stubs are written.

A file `native/*.calls` lists each as `STATUS name(type argument, ...)`. The status is one of

- `served`: the call goes over the bridge, to the Python method of that name;
- `direct`: it is served by a C function that is written by hand;
- `ignored`: it cannot change the answer, and does nothing;
- `refused`: it ends the job with its name.

A type with `*` is a value that the call writes, and one with `[]` is an array.
"""

import re
from pathlib import Path
from typing import NamedTuple

NATIVE = Path(__file__).resolve().parents[1] / "native"


class Type(NamedTuple):
    """A type in C and in Fortran, and its letter for `dispatch`, by value and as a pointer."""

    c: str
    fortran: str
    letters: str


TYPES = {
    "int": Type("int", "integer(c_int)", "iI"),
    "long": Type("int64_t", "integer(c_int64_t)", "lL"),
    "double": Type("double", "real(c_double)", "dD"),
    "complex": Type("void", "complex(c_double_complex)", "-Z"),
    "text": Type("const char *", "character(*)", "--"),
    "handle": Type("elsi_handle", "type(elsi_handle)", "hH"),
    "file": Type("elsi_rw_handle", "type(elsi_rw_handle)", "--"),
    "plan": Type("PPEXSIPlan", "integer(c_intptr_t)", "hH"),
    # Python reads only the doubles with which the options begin.
    "options": Type("PPEXSIOptions", "type(f_ppexsi_options)", "DD"),
}


class Argument(NamedTuple):
    """An argument, whose `form` is "" for a value, "*" for a result and "[]" for an array."""

    kind: str
    form: str
    name: str

    def in_c(self) -> str:
        """Return its declaration in C."""
        return f"{TYPES[self.kind].c} {'*' if self.form else ''}{self.name}"

    def in_fortran(self, by_value: str) -> str:
        """Return its declaration in Fortran, where a value has the attribute `by_value`."""
        attribute = "" if self.form else f", {by_value}"
        shape = "(*)" if self.form == "[]" else ""
        return f"{TYPES[self.kind].fortran}{attribute} :: {self.name}{shape}"


class Entry(NamedTuple):
    """An entry point, named without the prefix of its interface."""

    status: str
    name: str
    arguments: list[Argument]

    def prototype(self, c_name: str) -> str:
        """Return the head of the C function `c_name`."""
        return f"void {c_name}({', '.join(argument.in_c() for argument in self.arguments)})"

    def fortran_names(self) -> str:
        """Return the names of the arguments, in lines that are short enough for Fortran."""
        return ", &\n      ".join(argument.name for argument in self.arguments)

    def fortran_interface(self, name: str, c_name: str) -> str:
        """Return the body of a Fortran interface `name` that is bound to the C function."""
        lines = [
            f'subroutine {name}({self.fortran_names()}) &\n      bind(C, name="{c_name}")',
            "  import",
            *(f"  {argument.in_fortran('value')}" for argument in self.arguments),
            "end subroutine",
        ]
        return "".join(f"    {line}\n" for line in lines)


def read_entries(interface: str) -> list[Entry]:
    """Return the entry points of "elsi" or "pexsi"."""
    text = (NATIVE / f"{interface}.calls").read_text()
    return [
        Entry(status, name, [Argument(*x) for x in re.findall(r"(\w+)(\*|\[\]|) (\w+)", listed)])
        for status, name, listed in re.findall(r"^(\w+) (\w+)\(([^)]*)\)", text, re.MULTILINE)
    ]


def bridge_call(method: str, arguments: list[Argument]) -> str:
    """Return the C expression that passes these arguments to a method such as "elsi.set_spin"."""
    letters = "".join(TYPES[each.kind].letters[bool(each.form)] for each in arguments)
    pointers = ", ".join(each.name if each.form else f"&{each.name}" for each in arguments)
    return f'BRIDGE("{method}", "{letters}", {pointers})'


def c_header(name: str, remark: str, declarations: list[str]) -> str:
    """Return a header for C and C++, guarded by `name`."""
    return "\n".join(
        [
            f"/* {remark} */",
            f"#ifndef {name}\n#define {name}\n#include <mpi.h>\n#include <stdint.h>",
            '#ifdef __cplusplus\nextern "C" {\n#endif',
            *declarations,
            "#ifdef __cplusplus\n}\n#endif\n#endif\n",
        ]
    )
