import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parerg.errors import InputError
from parerg.models import lattice
from tests.io.matrices.samples import whole

pytestmark = pytest.mark.collective


def cosines(length, periodic):
    k = np.arange(length)
    return np.cos(2 * np.pi * k / length if periodic else np.pi * (k + 1) / (length + 1))


@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
@pytest.mark.parametrize("spec", ["chain:1", "chain:2", "chain:9", "square:4x3", "cubic:3x1x4"])
def test_closed_form_spectra(spec, periodic, comm):
    lengths = map(int, spec.partition(":")[2].split("x"))
    axes = [cosines(*pair) for pair in zip(lengths, np.broadcast_to(periodic, 3), strict=False)]
    expected = np.sort(2 - 2 * sum(np.ix_(*axes)), axis=None)
    assert_allclose(np.linalg.eigvalsh(whole(lattice(spec, comm, periodic))), expected, atol=1e-13)


def test_the_first_direction_is_the_slowest(comm):
    H = whole(lattice("square:3x2", comm))
    assert_array_equal(H[:2], [[2, -1, -1, 0, 0, 0], [-1, 2, 0, -1, 0, 0]])


def test_graphene_has_its_bands(comm):
    a, b = np.ix_(*(np.exp(2j * np.pi * np.arange(n) / n) for n in (6, 3)))
    band = 2.7 * abs(1 + a + b)
    found = np.linalg.eigvalsh(whole(lattice("graphene:6x3", comm, periodic=True)))
    assert_allclose(found, np.sort([-band, band], axis=None), atol=1e-13)


def test_a_graphene_ribbon_has_zigzag_edge_states(comm):
    """At k = pi each edge holds a state of zero energy, on its outermost sites alone."""
    energies, vectors = np.linalg.eigh(whole(lattice("graphene:2x5", comm, (True, False))))
    weight = (vectors[:, abs(energies) < 1e-12] ** 2).sum(axis=1)
    assert_allclose(weight, np.isin(np.arange(20), [0, 9, 10, 19]) / 2, atol=1e-13)


def test_disorder_is_numpys_stream_on_any_ranks(comm):
    noise = whole(lattice("graphene:4x1", comm, disorder=3, seed=5)) - whole(
        lattice("graphene:4x1", comm)
    )
    assert_array_equal(noise, np.diag(np.random.default_rng(5).uniform(-1.5, 1.5, 8)))


@pytest.mark.parametrize(
    ("spec", "options", "cause"),
    [
        ("kagome:3x3", {}, "unknown model"),
        ("square:8", {}, "must have the form square:LxW"),
        ("chain", {}, "must have the form"),
        ("chain:0", {}, "not a size"),
        ("chain:1e3", {}, "not a size"),
        ("cubic:2000x2000x2000", {}, "outside the limits"),
        ("square:2x2", {"periodic": [True]}, "periodic flags"),
        ("chain:4", {"disorder": -1}, "disorder"),
        ("chain:4", {"disorder": np.nan}, "disorder"),
        ("chain:4", {"disorder": 1, "seed": -1}, "seed"),
    ],
)
def test_refusals(spec, options, cause, comm):
    with pytest.raises(InputError, match=cause):
        lattice(spec, comm, **options)
