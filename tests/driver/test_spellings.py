import pytest
from scipy import constants

from parerg.driver import spellings
from parerg.driver.options import Options
from parerg.errors import InputError

HARTREE = constants.value("Hartree energy in eV")


@pytest.mark.parametrize(
    ("text", "units", "kT"),
    [
        ("300K", "eV", 300 * constants.k / constants.e),
        ("300 k", "Ry", 600 * constants.k / constants.e / HARTREE),
        ("25meV", "Hartree", 0.025 / HARTREE),
        ("1d-3Ry", "eV", HARTREE / 2000),
        ("1/40eV", "meV", 25),
        ("0K", None, 0),
        ("1D-3", None, 0.001),
    ],
)
def test_a_temperature_is_converted(text, units, kT):
    assert spellings.temperature(text, units) == pytest.approx(kT, rel=1e-9)


@pytest.mark.parametrize("text", ["4x4x1", "4,4,1", "4 4 1", "4X4", " 4, 4 "])
def test_lengths(text):
    assert spellings.lengths(text, "kmesh") == (4, 4, 1)


def test_ranges_of_energies_have_both_ends():
    found = spellings.energies("-1:1/2:4, mu, mu-1:mu:2, 7:7:1")
    assert [energy.value for energy in found] == [-1, -0.5, 0, 0.5, 0, -1, 0, 7]
    assert [energy.from_mu for energy in found] == [0, 0, 0, 0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("given", "meant"), [("Gaussian", "gaussian"), ("Fermi-Dirac", "fermi"), ("MV", "cold")]
)
def test_names_of_smearings(given, meant):
    assert Options(mu=0, kT=1, smearing=given).smearing == meant


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (spellings.number, "1/0", "not a number"),
        (spellings.number, "1/2/3", "not a number"),
        (spellings.energies, "0:1", "FROM:TO:COUNT"),
        (spellings.energies, "0:1:0.1", "COUNT is a whole number"),
        (spellings.energies, "0:1:1", "2 or more"),
        (spellings.energies, "0:inf:3", "not a list"),
        (spellings.energies, "0:mu:3", "both ends from mu"),
        (spellings.energies, "0:1:99999999999", "limited"),
        (lambda text: spellings.temperature(text, "eV"), "300C", "with or without a unit"),
        (lambda text: spellings.temperature(text, "furlong"), "1eV", "cannot be converted"),
        (lambda text: spellings.lengths(text, "kmesh"), "4,4,1,1", "not a size"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
