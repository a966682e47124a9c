import pytest

from tests.io.matrices import fuzz

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("parser", fuzz.SEEDS)
@pytest.mark.parametrize("count", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_mutated_file_is_read_or_refused_alike_on_any_ranks(parser, count, folder, comm):
    count //= 10 if parser == "matlab" else 1  # Each starts a process.
    accepted = sum(fuzz.check(parser, seed, folder, comm) for seed in range(count))
    assert accepted < count
