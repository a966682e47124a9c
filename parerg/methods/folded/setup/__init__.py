"""Before level 0: the row order, the overlap, a look at the spectrum, and the plan."""
