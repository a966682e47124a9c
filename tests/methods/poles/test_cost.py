"""The choice of teams, and predictions for ranks that are not there."""

import numpy as np

import parerg
from parerg.parallel.memory import Memory
from tests.methods.folded import matrices as m

CUBE = m.lattice(24, 24, 24)


def predicted(ranks, **options):
    return parerg.predict(CUBE, filling=0.4, method="poles", ranks=ranks, **options)


def with_memory(monkeypatch, per_rank):
    room = lambda _, ranks: Memory(ranks * per_rank, np.inf)  # noqa: E731
    monkeypatch.setattr("parerg.methods.contract.on_nodes_like_this", room)


def test_more_ranks_are_never_predicted_to_be_much_slower(monkeypatch):
    with_memory(monkeypatch, 1e10)
    found = [predicted(ranks) for ranks in (1, 7, 13, 64)]
    seconds = np.array([one.seconds for one in found])
    assert (seconds[1:] < 1.5 * np.minimum.accumulate(seconds)[:-1]).all()
    assert seconds[-1] < seconds[0] / 2
    assert found[0].teams == 1 < found[-1].teams
    assert len({one.useful_ranks for one in found}) == 1


def test_fewer_teams_are_taken_when_their_copies_would_not_fit(monkeypatch):
    with_memory(monkeypatch, 1e10)
    one, each = (predicted(12, teams=teams) for teams in (1, 12))
    assert (one.teams, each.teams) == (1, 12)
    assert one.bytes_per_rank < each.bytes_per_rank / 2
    with_memory(monkeypatch, each.bytes_per_rank)
    tight = predicted(12)
    assert tight.fits and tight.teams < 12 and tight.bytes_per_rank < each.bytes_per_rank
    with_memory(monkeypatch, one.bytes_per_rank / 3)
    assert not predicted(12).fits


def test_k_points_go_to_teams_of_one_rank(monkeypatch):
    with_memory(monkeypatch, 1e10)
    sheet = parerg.load(model="graphene:12x12", periodic=True)
    assert parerg.predict(sheet, kmesh=(8, 8), method="poles", ranks=6).teams == 6
