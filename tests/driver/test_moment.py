"""A fixed spin moment, against LAPACK on each spin alone."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parerg
from parerg.driver.execute import execute
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from tests.driver.test_mesh import crystal, unfolded
from tests.reference import Exact, chain, random_hermitian, random_overlap, slow_in_parallel

pytestmark = pytest.mark.collective


@pytest.mark.parametrize(("method", "kT"), [("dense", 0.0), ("poles", 0.1)])
def test_each_spin_has_its_own_fermi_level(method, kT):
    H, S = [random_hermitian(30, seed) for seed in (0, 1)], random_overlap(30)
    result = parerg.solve(H, S, electrons=25, moment=-4.5, kT=kT, method=method)
    exact = [
        Exact(own, S, electrons=count, kT=kT, spin_degeneracy=1)
        for own, count in zip(H, (10.25, 14.75), strict=True)
    ]
    error = abs(result.band_energy - sum(own.band_energy for own in exact))
    assert error <= result.error_estimate + 1e-13
    assert result.free_energy == pytest.approx(sum(own.free_energy for own in exact), abs=1e-5)
    assert result.mu == pytest.approx((exact[0].mu + exact[1].mu) / 2, abs=1e-4)
    assert sum(level.contribution for level in result.levels) == pytest.approx(result.band_energy)
    assert result.dos.values @ np.diff(result.dos.edges) == pytest.approx(60, rel=1e-3)
    for channel, own in zip(result.channels, exact, strict=True):
        assert (channel.electrons, channel.mu) == pytest.approx((own.electrons, own.mu), abs=1e-4)
        rho = result.gather(channel.density).tocoo()
        assert_allclose(rho.data, own.density()[rho.row, rho.col], atol=2e-5)


def test_on_a_mesh():
    H = crystal(0)
    result = parerg.solve(H, electrons=3, moment=1, kmesh=4)
    whole = unfolded(H, (4, 1, 1))
    energy = sum(Exact(whole, electrons=count, spin_degeneracy=1).band_energy for count in (8, 4))
    assert result.band_energy == pytest.approx(energy / 4, abs=1e-12)


def test_the_command_splits_one_hamiltonian_into_two_spins(command):
    done = command("solve", "--model", "chain:10", "--moment", 2, "--json")
    levels, found = 2 - 2 * np.cos(np.pi * np.arange(1, 11) / 11), json.loads(done.stdout)
    assert found["band_energy"] == pytest.approx(levels[:6].sum() + levels[:4].sum())
    assert [own["homo"] for own in found["channels"]] == pytest.approx(levels[[5, 3]])
    assert "mu\n" in command("solve", "--model", "chain:10", "--moment", 2).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 0, "moment": 1}, "not mu"),
        ({"electrons": 2, "moment": 3}, "one spin -0.5 electrons"),
        ({"electrons": 2, "moment": 1, "spin_degeneracy": 1}, "two collinear spins"),
        ({"electrons": 2, "moment": np.nan}, "finite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(parerg.InputError, match=message):
        parerg.solve(chain(4), **options)


@slow_in_parallel
def test_a_run_that_stops_after_each_level_keeps_the_first_spin(folder):
    H = chain(200, 1.0)
    job = prepare(H, electrons=150, moment=10, method="poles")

    class Levels(parerg.Monitor):
        def level(self, level, state):
            heard.append(level.index)

    heard, result = [], None
    while result is None and len(heard) < 30:
        before = len(heard)
        try:
            stop = {"stop_requested": lambda: len(heard) > before}  # noqa: B023
            result = run_supervised(job, execute, checkpoint=folder, monitor=Levels(), **stop)
        except parerg.Stopped:
            assert len(heard) > before
    energy = sum(Exact(H, electrons=count, spin_degeneracy=1).band_energy for count in (80, 70))
    assert result.resumed
    assert abs(result.band_energy - energy) <= result.error_estimate
    assert heard.count(0) == 2  # the first spin's first level, and its result
    assert result.channels[0].electrons == pytest.approx(80)
