"""Geometries as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parerg.errors import InputError
from parerg.io.geometry import completed, orbital_atoms
from parerg.io.structures import read_structure
from parerg.models.geometry import Geometry

PLAIN = "2\nwater, in part\nO 0 0 0.5\nH -1.25 0 0\n"
BOHR = 0.529177211
LATTICE, ATOMS = np.array([[2, 0, 0], [1, 3, 0], [0, 0, 4.0]]), [[0, 0, 0], [1, 1.5, 1]]


def rows(vectors, before="", after="", unit=1):
    lines = (" ".join(f"{x:.12f}" for x in row) for row in np.divide(vectors, unit))
    return "".join(f"{before}{line}{after}\n" for line in lines)


XYZ = "B 0 0 0\nN 1 1.5 1\n"
POSCAR = f"2\n2.0\n{rows(LATTICE / 2)}B N\n1 1\nDirect\n0 0 0\n.25 .5 .25\n"
STRU = f"""ATOMIC_SPECIES
B 10.8 B.upf
N 14.0 N.upf
LATTICE_CONSTANT
{2 / BOHR} // in bohr
LATTICE_VECTORS
{rows(LATTICE / 2)}ATOMIC_POSITIONS
Cartesian
B # the label
0.0
1
0 0 0 m 1 1 1

N
0.5
1
0.5 0.75 0.5 0 0 0 mag 1
"""
CIF = f"""data_BN
_cell_length_a 2
_cell_length_b {10**0.5}
_cell_length_c 4
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma {np.degrees(np.arctan(3))}
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
B1 0 0 0
N1 0.25 0.5 0.25
"""
CRYSTALS = {
    "quotes": f'2\nLattice="2 0 0 1 3 0 0 0 4" pbc="T T T"\n{XYZ}',
    "brackets": f"2\nLattice=[[2, 0, 0], [1,3,0], [0, 0, 4.0]] pbc=[T, T, T]\n{XYZ}",
    "braces": f"2\nlattice = {{2 0 0 1 3 0 0 0 4}}\n{XYZ}",
    "Tv": f"5\n\n{XYZ}{rows(LATTICE, 'Tv ')}",
    "POSCAR": POSCAR,
    "POSCAR, by volume": f"\n-24\n{rows(LATTICE / 2)}B_s/1a N\n1 1\nSelective\ncart\n"
    + rows(ATOMS, after=" T T F", unit=2),
    "STRU": STRU,
    "STRU, direct": STRU.replace("Cartesian", "Direct").replace("0.5 0.75 0.5", ".25 .5 .25"),
    "geometry.in": f"{rows(LATTICE, 'lattice_vector ')}atom 0 0 0 B\natom_frac .25 .5 .25 N\n",
    "XV": f"{rows(LATTICE, after=' 0 0 0', unit=BOHR)}2\n1 5 0 0 0 0 0 0\n"
    + rows(ATOMS[1:], "2 7 ", " 0 0 0", BOHR),
    "CIF": CIF,
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "atoms").write_bytes(text.encode(encoding))
    return read_structure(tmp_path / "atoms")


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
    assert atoms.species == ("O", "H") and atoms.lattice is None
    assert atoms.positions.tolist() == [[0, 0, 0.5], [-1.25, 0, 0]]


@pytest.mark.parametrize("form", CRYSTALS)
def test_one_crystal_in_every_format(form, tmp_path):
    if form in ("XV", "CIF"):
        pytest.importorskip("ase")
    found = read(tmp_path, CRYSTALS[form])
    assert (found.species, found.warnings) == (("B", "N"), ())
    assert_allclose(found.lattice, LATTICE, atol=1e-7)
    assert_allclose(found.positions, ATOMS, atol=1e-7)


def test_what_is_assumed_or_left_aside_is_said(tmp_path):
    assert "not read" in read(tmp_path, f"2\n# CELL(abcABC): 2.0 3.2 4.0\n{XYZ}").warnings[0]
    read(tmp_path, POSCAR)
    known = Geometry(2 * LATTICE, atom=np.array([0, 0, 1]))
    found = completed(known, tmp_path / "atoms", 3)
    assert "lattice of" in found.warnings[0] and found.atom is known.atom
    found = completed(None, tmp_path / "atoms", 3)
    assert "only the lattice" in found.warnings[0] and found.atom is None
    assert_allclose(found.lattice, LATTICE)
    pytest.importorskip("ase")
    inverted = CIF.replace("loop_", "_space_group_name_H-M_alt 'P -1'\nloop_")
    assert "makes 3 atoms of the 2" in read(tmp_path, inverted).warnings[0]


def test_wannier_centres_are_the_orbitals_and_take_the_lattice_of_the_input(tmp_path):
    (tmp_path / "a_centres.xyz").write_text(f"5\ncentres\n{rows(LATTICE / 8, 'X ')}{XYZ}")
    cell = f"num_wann 3\nBegin Unit_Cell_Cart\nbohr\n{rows(LATTICE, unit=BOHR)}End Unit_Cell_Cart"
    (tmp_path / "a.win").write_text(cell)
    found = completed(None, tmp_path / "a_centres.xyz", 3, cells=4)
    assert_allclose(found.positions[found.atom], LATTICE / 8)
    assert_allclose(found.lattice, LATTICE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("two\nO 0 0 0", "not an XYZ file"),
        (POSCAR.replace("1 1\n", "0 0\n"), "no atoms"),
        (PLAIN * 2, "keep one frame"),
        (PLAIN.replace("0.5", "0,5"), "line 3: '0,5'"),
        (PLAIN.replace("0.5", "nan"), "not a coordinate"),
        (PLAIN.replace("-1.25 ", ""), "line 4"),
        (PLAIN.replace("water", 'Lattice="1 2"'), "nine numbers"),
        (PLAIN.replace("water", "Lattice=fcc"), "nine numbers"),
        (POSCAR.replace("1 1\n", "1 2\n"), "ends before an atom's position"),
        (POSCAR.replace("B N", "B"), "line 7: 2 counts follow 1 species"),
        (STRU.replace("Cartesian", "Cartesian_angstrom_center_xy"), "is none of"),
        (STRU.replace("LATTICE_VECTORS", ""), "no LATTICE_VECTORS"),
        ("atom_frac 0 0 0 B", "0 lines of lattice_vector"),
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
