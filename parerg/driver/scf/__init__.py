"""The self-consistent loop. Arrays of populations and potentials have one row for each channel."""
