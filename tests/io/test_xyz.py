"""Geometries as people save them."""

import numpy as np
import pytest

from parerg.errors import InputError
from parerg.io.xyz import orbital_atoms, read_xyz

PLAIN = "2\nwater, in part\nO 0 0 0.5\nH -1.25 0 0\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "atoms.xyz").write_bytes(text.encode(encoding))
    return read_xyz(tmp_path / "atoms.xyz")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace("water", "\xe9au").replace(" ", "\t"), "latin-1"),
        ("\n 2\n\no 0 0 5D-1\n\nH \N{MINUS SIGN}1.25 +0 .0", "utf-8"),
        ("2\nProperties=id:I:1:species:S:1:pos:R:3\n1 O 0 0 0.5\n2 H -1.25 0 0\n", "utf-8"),
    ],
)
def test_forms(tmp_path, text, encoding):
    atoms = read(tmp_path, text, encoding)
    assert atoms.species == ["O", "H"] and atoms.lattice is None
    assert atoms.positions.tolist() == [[0, 0, 0.5], [-1.25, 0, 0]]


def test_a_lattice(tmp_path):
    atoms = read(tmp_path, PLAIN.replace("water", 'Lattice="1 2 3 4 5 6 7 8 9"'))
    assert (atoms.lattice == np.arange(1, 10).reshape(3, 3)).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not an XYZ file"),
        (PLAIN * 2, "keep one frame"),
        (PLAIN.replace("0.5", "0,5"), "line 3: '0,5'"),
        (PLAIN.replace("0.5", "nan"), "not a coordinate"),
        (PLAIN.replace("-1.25 ", ""), "line 4"),
        (PLAIN.replace("water", 'Lattice="1 2"'), "nine numbers"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_orbitals_are_shared_out_only_where_that_is_unambiguous():
    assert orbital_atoms(["C", "C"], 4, None).tolist() == [0, 0, 1, 1]
    assert orbital_atoms(["C", "H"], 2, None).tolist() == [0, 1]
    for given, cause in ((None, "say how"), ({"C": 4}, "lacks"), ({"C": 4, "H": 1}, "H has 4")):
        with pytest.raises(InputError, match=cause):
            orbital_atoms(["C", "H"], 4, given)
