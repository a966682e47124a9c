"""Each level's step X: where its window lies, and how its rows are computed."""
