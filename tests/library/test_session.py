"""What a host's steps leave for the next outlives its handles and communicators."""

import numpy as np
import pytest

from parerg.library import session
from parerg.library.routing import Pattern
from parerg.linalg.selinv.analysis import Analysis
from parerg.parallel.comm import own_range


@pytest.mark.collective
def test_a_pattern_is_routed_and_analysed_once(comm, monkeypatch):
    analysed, analyse = [], Analysis.__init__
    monkeypatch.setattr(Analysis, "__init__", lambda *x, **y: analysed.append(analyse(*x, **y)))
    monkeypatch.setattr(session, "_lasting", {})
    n, fresh = 30, []
    rows = np.arange(*own_range(n, comm), dtype=np.intc)
    for reach, hopping in (1, -1.0), (1, -1.1), (2, -1.1):
        analysed.clear()
        lasting = session.lasting_session(freed := comm.Dup())
        freed.Free()
        columns = np.column_stack([rows - reach, rows + reach]).ravel() % n
        pattern = Pattern(n, rows, 2 * np.arange(len(rows) + 1), columns)
        matrices = lasting.load(
            [session.Piece(0, 1.0, pattern, np.full(len(columns), hopping), None)]
        )
        answer = lasting.solve(matrices, mu=0.0, kT=0.2, method="poles", teams=1)
        e = 2 * hopping * np.cos(2 * np.pi * reach * np.arange(n) / n)
        exact = (2 * e / (1 + np.exp(e / 0.2))).sum()
        assert answer.numbers["band_energy"] == pytest.approx(exact, abs=1e-8 * 2 * n * 2.2)
        fresh.append((matrices.new_pattern, bool(analysed)))
    lasting.close()
    assert fresh == [(True, True), (False, False), (True, True)]
