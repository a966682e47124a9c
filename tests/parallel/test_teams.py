"""Teams copy arrays, sum them back, and stop together."""

import numpy as np
import pytest
from scipy import sparse

from parerg.errors import AccuracyError, Stopped
from parerg.linalg.copies import team_copy
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.parallel import clock
from parerg.parallel.comm import joined, own_range
from parerg.parallel.teams import Teams, dealt


@pytest.fixture(params=[1, 2, 3])
def teams(request, comm):
    return Teams(comm, request.param)


@pytest.mark.parametrize("tasks", [0, 1, 5, 28, 100])
@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_each_task_goes_to_the_team_of_its_midpoint(tasks, count):
    team = np.repeat(np.arange(count), np.diff(dealt(tasks, count)))
    assert team.tolist() == [(2 * i + 1) * count // (2 * tasks) for i in range(tasks)]


@pytest.mark.collective
@pytest.mark.parametrize("n", [1, 17])
def test_each_team_gets_the_whole_matrix(teams, comm, n):
    A = sparse.random(n, n, 0.6, "csr", random_state=1) * (1 + 2j)
    copy = team_copy(Rows.from_local(A[slice(*own_range(n, comm))], comm), teams)
    assert copy.comm == teams.comm
    assert copy.local.shape[0] == np.diff(copy.cuts)[teams.comm.rank]
    assert np.array_equal(whole(copy).toarray(), A.toarray())


@pytest.mark.collective
def test_only_the_holders_copies_are_summed(teams, comm):
    values, holders = np.arange(22.0).reshape(11, 2), range(teams.count // 2, teams.count)
    part = values[slice(*own_range(11, comm))]
    copy, total = teams.copied(part, holders), part.copy()
    assert len(joined(teams.comm, copy)) == 11 * (teams.index in holders)
    teams.add(total, (teams.index + 1) * copy if teams.index in holders else None, holders)
    assert np.array_equal(total, (1 + sum(team + 1 for team in holders)) * part)


@pytest.mark.collective
def test_an_error_in_one_team_ends_the_work_of_all(teams, monkeypatch):
    monkeypatch.setattr(clock, "PERIOD", 0)
    with pytest.raises(AccuracyError, match="last"), teams.apart(lambda: None):
        if teams.index == teams.count - 1:
            raise AccuracyError("in the last team")
        while True:
            teams.meet_if_due()


@pytest.mark.collective
def test_a_team_that_has_finished_still_takes_part_in_a_stop(teams, comm, monkeypatch):
    monkeypatch.setattr(clock, "PERIOD", 0)
    ticks = []

    def tick():
        ticks.append(comm.allreduce(1))
        if len(ticks) == 3:
            raise Stopped("on request")

    with pytest.raises(Stopped), teams.apart(tick):
        while teams.index == 0:
            teams.meet_if_due()
    assert ticks == 3 * [comm.size]
