"""Twisted bilayer graphene at the magic angle: its Fermi level, flat bands and their states.

    mpirun -n 2 .venv/bin/python examples/twisted_bilayer.py

The model is that of Moon and Koshino, Phys. Rev. B 87, 205404 (2013): one p_z orbital on each atom,
and hoppings that fall off exponentially. The layers lie farther apart where they are stacked AA, as
in Koshino et al., Phys. Rev. X 8, 031087 (2018). The default cell has 11,164 atoms.
"""

import argparse
import itertools

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.spatial import KDTree

import parerg
from parerg.models import Cell

A = 2.46  # graphene's lattice constant. Lengths are in angstrom, and energies in eV.
BOND = A / np.sqrt(3)
V_PI, V_SIGMA = -2.7, 0.48  # between neighbours in a layer, and between atoms one above the other
DECAY = 0.184 * A
SPACING_AB, SPACING_AA = 3.35, 3.60
REACH = 4.1 * BOND  # takes in the shell at four bond lengths, where hoppings are 1 meV or less


def atoms(m):
    """The lattice vectors and the 4 (3 m^2 + 3 m + 1) atoms of a cell with AA stacking at 0."""
    graphene = A * np.array([[1, 0], [1 / 2, np.sqrt(3) / 2]])
    cells = np.array(list(itertools.product(range(-2 * m - 2, 3 * m + 3), repeat=2)))
    sites = np.vstack([cells, cells + 1 / 3])
    # The twist brings the vector (p, q) of one layer onto the vector (q, p) of the other.
    length = np.linalg.norm([m, m + 1] @ graphene)
    lattice = np.array([[length, 0, 0], [length / 2, length * np.sqrt(3) / 2, 0], [0, 0, 20]])
    layers = []
    for p, q, side in ((m, m + 1, -1), (m + 1, m, 1)):
        fractions = (sites @ np.linalg.inv([[p, q], [-q, p + q]])).round(12)
        u, v = fractions[((fractions >= 0) & (fractions < 1)).all(axis=1)].T
        ripple = np.cos(2 * np.pi * np.array([u, v, u + v])).sum(axis=0)
        spacing = (SPACING_AA + 2 * SPACING_AB) / 3 + 2 / 9 * (SPACING_AA - SPACING_AB) * ripple
        layers.append(np.column_stack([u, v, side * spacing / 2 / lattice[2, 2]]) @ lattice)
    return lattice, np.vstack(layers)


def hopping(d):
    """Slater and Koster's element between two p_z orbitals that are the vectors d apart."""
    r = np.linalg.norm(d, axis=1)
    vertical = (d[:, 2] / r) ** 2
    pi, sigma = V_PI * np.exp((BOND - r) / DECAY), V_SIGMA * np.exp((SPACING_AB - r) / DECAY)
    return pi * (1 - vertical) + sigma * vertical


def couplings(lattice, positions):
    """All hoppings from the cell to itself and to its eight neighbours."""
    home, parts = KDTree(positions), []
    for shift in itertools.product((-1, 0, 1), (-1, 0, 1), (0,)):
        image = positions + shift @ lattice
        pairs = home.sparse_distance_matrix(KDTree(image), REACH, output_type="ndarray")
        i, j = (pairs[index][pairs["v"] > 0] for index in "ij")
        parts.append((np.tile(shift, (len(i), 1)), i, j, hopping(image[j] - positions[i])))
    return Cell(len(positions), *map(np.concatenate, zip(*parts, strict=True)))


def draw(bands, ldos, lattice, positions, title):
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    # A line joins the energies of one band number, and ends where that band is not among them.
    numbers = bands.first_band[:, None] + np.arange(bands.energies.shape[1])
    for number in np.unique(numbers):
        at, column = np.nonzero(numbers == number)
        line = np.full(len(numbers), np.nan)
        line[at] = 1000 * (bands.energies[at, column] - bands.mu)
        flat = -2 <= number - bands.n // 2 < 2
        left.plot(bands.distance, line, ".-", color="tab:red" if flat else "tab:blue", markersize=3)
    left.set_xticks(bands.distance[[c["index"] for c in bands.corners]], ["K", "Γ", "M", "K'"])
    left.set(ylabel="E - μ (meV)", title=title, xlim=bands.distance[[0, -1]])
    left.grid(axis="x")

    upper = positions[:, 2] > 0
    shifts = np.array(list(itertools.product(range(-2, 3), range(-1, 1), [0]))) @ lattice
    x, y, _ = np.vstack([positions[upper] + shift for shift in shifts]).T / 10
    side = lattice[0, 0] / 10
    values = np.tile(ldos[upper], len(shifts))
    dots = right.scatter(x, y, c=values, s=(22 * BOND / side) ** 2, cmap="inferno", vmin=0, lw=0)
    right.set(xlim=(-1.25 * side, 1.25 * side), ylim=(y.min(), y.max()), aspect="equal")
    right.set(xlabel="x (nm)", ylabel="y (nm)", title="States at μ, on the AA regions")
    figure.colorbar(dots, label="LDOS (electrons per eV and atom)")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "-m", type=int, default=30, help="the twist is about 33 / (m + 1/2) degrees"
    )
    parser.add_argument("--points", type=int, default=7, help="k-points on each of three segments")
    parser.add_argument("--picture", default="twisted-bilayer.png")
    args = parser.parse_args(argv)

    lattice, positions = atoms(args.m)
    H = couplings(lattice, positions)
    # The mesh holds the two Dirac points, on which the Fermi level of the neutral bilayer lies.
    path = ["2/3,1/3,0", "0,0,0", "1/2,0,0", "1/3,-1/3,0"]
    bands = parerg.bands(
        H, path=path, points=args.points, states=12, lattice=lattice, filling=0.5, kmesh=(3, 3)
    )
    ldos = parerg.ldos(H, energies=bands.mu, broadening=0.005, kmesh=(3, 3)).gather()[:, 0]

    if MPI.COMM_WORLD.rank == 0:
        angle = np.degrees(np.arccos(1 - 2 / len(positions)))
        title = f"{angle:.2f}°, {len(positions):,} atoms"
        print(f"{title}: mu = {bands.mu:.5f} eV")
        draw(bands, ldos, lattice, positions, title).savefig(args.picture, dpi=130)
    return bands, ldos


if __name__ == "__main__":
    main()
