"""What lies at chosen energies: the bands nearest the Fermi level, and densities of states."""
