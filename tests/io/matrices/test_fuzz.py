import pytest

from tests.io.matrices import fuzz

pytestmark = pytest.mark.collective


QUICK = [(parser, 10) for parser in fuzz.SEEDS if parser != "matlab"]  # which starts a process
LONG = [
    pytest.param(parser, 100 if parser == "matlab" else 1000, marks=pytest.mark.slow)
    for parser in fuzz.SEEDS
]


@pytest.mark.parametrize(("parser", "count"), QUICK + LONG)
def test_a_mutated_file_is_read_or_refused_alike_on_any_ranks(parser, count, folder, comm):
    accepted = sum(fuzz.check(parser, seed, folder, comm) for seed in range(count))
    assert accepted < count
