"""A distributed matrix, copied to teams of ranks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets
from parerg.parallel.teams import Teams

Matrix = TypeVar("Matrix", bound=Rows)


def team_copy(A: Matrix, teams: Teams, holders: Sequence[int] | None = None) -> Matrix:
    """Return this team's copy of A, divided among the team's ranks. Collective on all ranks.

    Only the teams among the `holders`, by default all, get the entries. What the others get has
    no rows and must not be used. The entries keep their order, so `Teams.copied` and `Teams.add`
    carry values on A's pattern to and fro.
    """
    if teams.count == 1:
        return A
    # SciPy chooses the type of the indices by each rank's own number of entries.
    columns = A.local.indices.astype(np.int32 if A.local.shape[1] < 2**31 else np.int64, copy=False)
    lengths = np.diff(A.local.indptr).astype(np.int64)
    lengths, columns, values = (teams.copied(x, holders) for x in (lengths, columns, A.local.data))
    local = sparse.csr_matrix((values, columns, offsets(lengths)), (len(lengths), A.local.shape[1]))
    return replace(A, local=local, cuts=teams.cuts(A.cuts), comm=teams.comm)
