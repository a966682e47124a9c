"""A matrix as a graph: its partition among the ranks, and the rows that lie near a rank."""
