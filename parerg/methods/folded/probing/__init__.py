"""Level 0 by probing: rows that lie far apart share one vector, each with a random sign."""
