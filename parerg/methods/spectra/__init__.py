"""What lies at chosen energies: the bands nearest the Fermi level, and the local density of states.

It builds on the elimination of `poles`. Small matrices are diagonalised instead.
"""
