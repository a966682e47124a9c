"""Jobs and results in files, read back by parerg and by plain h5py as the manual describes."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.driver.execute import execute
from parerg.driver.job import Job, prepare
from parerg.io.hdf5 import open_state, write_state
from parerg.io.result import write_result
from parerg.parallel.runtime import MPI
from tests.reference import Exact, assert_promise, chain, random_hermitian, random_overlap

H, S = random_hermitian(20, dtype=complex), random_overlap(20)
EXTRAS = {"energy_density": True, "states": 3, "kT": 0.1, "units": "eV"}
CASES = {
    "plain": {"H": chain(2), "electrons": 0},
    "all": {
        "H": H,
        "S": S,
        "mu": 0.2,
        "observables": {"a/b \N{GREEK SMALL LETTER RHO}": S},
        **EXTRAS,
    },
    "channels": {
        "H": [H, S],
        "weights": (0.25, 1),
        "filling": 0.5,
        "pattern": sparse.triu(S),
        **EXTRAS,
    },
}


def assert_same_state(found, expected, comm, first_comm):
    assert json.dumps(found.meta) == json.dumps(expected.meta)
    assert found.arrays.keys() == expected.arrays.keys()
    for name, piece in sorted(found.arrays.items()):
        whole = np.concatenate(first_comm.allgather(expected.arrays[name]))
        np.testing.assert_array_equal(np.concatenate(comm.allgather(piece)), whole)


@pytest.mark.collective
@pytest.mark.parametrize("case", CASES)
def test_any_number_of_ranks_reads_them_back(case, comm, folder):
    job = prepare(**CASES[case], provenance={"input": "H.mtx"})
    for kind, thing in ((Job, job), (parerg.Result, execute(job))):
        write_state(folder / "state.h5", thing.to_state(), comm, "test", 1)
        for readers in (comm, MPI.COMM_SELF):
            with open_state(folder / "state.h5", readers, "test") as stored:
                copy = kind.from_state(stored, readers)
            assert_same_state(copy.to_state(), thing.to_state(), readers, comm)
            assert (copy.options, copy.units) == (thing.options, thing.units)
            assert copy.provenance["input"] == "H.mtx"
            assert_promise(execute(copy) if kind is Job else copy, Exact(**CASES[case]))
        comm.barrier()


@pytest.mark.collective
def test_the_documented_layout(comm, folder):
    result, exact = parerg.solve(**CASES["all"]), Exact(**CASES["all"])
    write_result(folder / "result.h5", result)
    with h5py.File(folder / "result.h5", locking=False) as file:
        assert (file.attrs["kind"], file.attrs["version"]) == (b"result", 1)
        meta = json.loads(file.attrs["meta"])
        for name, expected in (
            ("density", exact.density),
            ("energy_density", exact.energy_density),
        ):
            group = file[f"channels/0/{name}"]
            rows = np.repeat(np.arange(20), group["counts"])
            np.testing.assert_allclose(
                group["values"], expected()[rows, group["columns"]], atol=1e-12
            )
        mulliken = (exact.density() @ exact.S[0]).diagonal().real
        np.testing.assert_allclose(file["populations"], mulliken)
        V, e = (file[f"channels/0/eigenpairs/{name}"][:] for name in ("vectors", "energies"))
        np.testing.assert_allclose(H @ V, S @ V * e, atol=1e-12)
        assert file["dos/values"][:] @ np.diff(file["dos/edges"]) == pytest.approx(40)
    assert meta["summary"] == result.summary()
    assert meta["summary"]["free_energy"] == pytest.approx(exact.free_energy)
    assert (meta["units"], meta["options"]["mu"]) == ("eV", 0.2)
    assert meta["provenance"]["parerg"] == parerg.__version__


@pytest.mark.collective
def test_the_summary_is_strict_json_and_the_same_on_all_ranks(comm):
    result = parerg.solve(chain(30), electrons=np.float32(7), states=np.int64(2))
    text = json.dumps(result.summary(), allow_nan=False)
    assert set(comm.allgather(text)) == {text}
    fixed = "n ranks method band_energy electrons mu homo lumo error_estimate converged resumed"
    assert all(json.loads(text)[key] == getattr(result, key) for key in fixed.split())
    assert "entropy" not in json.loads(text)
    assert 0 < result.seconds["solve"] <= result.seconds["total"]


def spoilt_density(result):
    rho = result.density
    return [replace(result.channels[0], density=rho.with_values(rho.local.data + 1e-4))]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: {"band_energy": r.band_energy + 1e-5}, "allowed"),
        (lambda r: {"band_energy": r.band_energy + 1e-9}, "estimated"),
        (lambda r: {"electrons": r.electrons + 1e-5}, "electrons off"),
        (lambda r: {"mu": r.lumo + 1e-6}, "mu"),
        (lambda r: {"homo": r.homo - 1e-3}, "homo"),
        (lambda r: {"channels": spoilt_density(r)}, "rho is off"),
    ],
)
def test_the_check_of_the_promise_can_fail(change, message):
    result = parerg.solve(chain(30), electrons=20)
    with pytest.raises(AssertionError, match=message):
        assert_promise(replace(result, **change(result)), Exact(chain(30), electrons=20))
