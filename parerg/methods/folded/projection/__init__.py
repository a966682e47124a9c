"""From a level's step to the next level: the basis U, and the projection of X, G and H."""
