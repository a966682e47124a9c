"""Projections on species, atoms and spin, as observables of a job.

A set of orbitals has the diagonal projector P. Its observable is Mulliken's (P S + S P) / 2, or P
itself in an orthonormal basis. The expectation values of sets that divide the basis add up to 1.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from parerg.driver.job import Job
from parerg.errors import InputError
from parerg.linalg.patterns import identity
from parerg.linalg.rows import Rows
from parerg.models.geometry import Geometry
from parerg.parallel.comm import collective_errors

Projection: TypeAlias = "str | Mapping[str, Iterable[int]]"
Projections: TypeAlias = "Projection | Iterable[Projection] | None"

NO_ATOMS = "the input does not say which atom an orbital belongs to, so each counts as one atom"
_RANGE = re.compile(r"\s*([0-9]{1,18})\s*(?:[-\N{EN DASH}]\s*([0-9]{1,18})\s*)?")


def projected(job: Job, project: Projections, geometry: Geometry | None = None) -> Job:
    """Return the job with one more observable for each projection. Collective.

    Args:
        job: the matrices.
        project: one of the following, or a list of them. "species" gives a projection for each
            species, and "spin" gives "up" and "down". "NAME=1-8,12" lists atoms, counted from 1
            as on the command line. {"NAME": [0, 1]} lists atoms by Python's indices, from 0.
        geometry: the atoms of one cell, in place of the job's. In a supercell, the atoms are
            numbered cell by cell.
    """
    if project is None:
        return job
    observables, warnings = dict(job.observables), list(job.warnings)
    orbitals = _Orbitals(job, geometry or job.geometry or Geometry(), warnings)
    with collective_errors(job.comm):
        chosen = [found for request in _listed(project) for found in orbitals.chosen(request)]
    names = [name for name, _ in chosen]
    if any(other != names for other in job.comm.allgather(names)):
        raise InputError("the ranks pass different projections: give all the same")
    for name, members in chosen:
        if name in observables:
            raise InputError(f"two observables or projections are called {name!r}")
        channels = range(max(len(members), len(job.S)))
        observables[name] = [
            _mulliken(members[c % len(members)], job.overlap(c) or identity(job.H[0]))
            for c in channels
        ]
    return replace(job, observables=observables, warnings=list(dict.fromkeys(warnings)))


def atom_ranges(text: str) -> tuple[str, list[tuple[int, int]]]:
    """Return the name in "NAME=1-8,12", and the first and last atom of each range."""
    name, _, listed = (part.strip() for part in text.partition("="))
    found = [_RANGE.fullmatch(word) for word in listed.split(",")]
    ranges = [(int(ends[1]), int(ends[2] or ends[1])) for ends in found if ends]
    if not name or len(ranges) < len(found) or not all(1 <= a <= b for a, b in ranges):
        raise InputError(
            "a projection is species, spin, or a name with atoms counted from 1, as in "
            f"edge=1-8,12; not {text!r:.80}"
        )
    return name, ranges


def _listed(project: Any) -> list[Projection]:
    is_one = isinstance(project, str | Mapping) or not isinstance(project, Iterable)
    requests = [project] if is_one else list(project)
    for request in requests:
        if not isinstance(request, str | Mapping):
            raise InputError(
                "a projection is 'species', 'spin', or a dictionary from names to atoms; not "
                f"{request!r:.60}"
            )
    return requests


class _Orbitals:
    """Finds the orbitals of a projection, as a mask of all n: one for all channels, or one each."""

    def __init__(self, job: Job, cell: Geometry, warnings: list[str]) -> None:
        self._job, self._cell, self._warnings = job, cell, warnings
        self._has_atoms = cell.atom is not None and job.n % len(cell.atom) == 0

    def chosen(self, request: Projection) -> Iterator[tuple[str, list[np.ndarray]]]:
        """Yield the name and the masks of each projection that `request` stands for."""
        if isinstance(request, Mapping):
            for name, atoms in request.items():
                yield name, [self._of_indices(name, atoms)]
        elif request == "species":
            yield from self._species()
        elif request == "spin":
            yield from self._spins()
        else:
            name, ranges = atom_ranges(request)
            yield name, [self._of_ranges(name, ranges)]

    def _repeated(self, of_cell: np.ndarray) -> np.ndarray:
        return np.tile(of_cell, self._job.n // len(of_cell))

    def _species(self) -> Iterator[tuple[str, list[np.ndarray]]]:
        species = self._cell.species
        if species is None or not self._has_atoms:
            raise InputError(
                "the input does not name the species of each orbital: give a geometry, and the "
                "orbitals of each species"
            )
        of_orbitals = np.array(species)[self._cell.atom]
        for name in dict.fromkeys(species):
            yield str(name), [self._repeated(of_orbitals == name)]

    def _spins(self) -> Iterator[tuple[str, list[np.ndarray]]]:
        job, spin = self._job, self._cell.spin
        if spin is not None and job.n % len(spin) == 0:
            yield "up", [self._repeated(spin > 0)]
            yield "down", [self._repeated(spin < 0)]
        elif job.weights == [1, 1] and job.options.spin_degeneracy == 1:
            every = np.ones(job.n, bool)
            yield "up", [every, ~every]
            yield "down", [~every, every]
        else:
            raise InputError(
                "a projection on spin needs two Hamiltonians with a spin degeneracy of 1, or a "
                "file of spinors that tells their order; else give sigma_z as an observable"
            )

    def _atoms(self) -> tuple[np.ndarray, int]:
        """Return the atom of each orbital, and the number of atoms."""
        n, cell = self._job.n, self._cell
        if cell.atom is None or not self._has_atoms:
            self._warnings.append(NO_ATOMS)
            return np.arange(n), n
        each = int(cell.atom.max()) + 1 if cell.positions is None else len(cell.positions)
        cells = n // len(cell.atom)
        return (each * np.arange(cells)[:, None] + cell.atom).ravel(), each * cells

    def _of_ranges(self, name: str, ranges: list[tuple[int, int]]) -> np.ndarray:
        atom, count = self._atoms()
        members = np.zeros(count, bool)
        for first, last in ranges:
            if last > count:
                raise InputError(f"the projection {name!r} has atom {last}, but there are {count}")
            members[first - 1 : last] = True
        return members[atom]

    def _of_indices(self, name: Any, atoms: Any) -> np.ndarray:
        if not isinstance(name, str):
            raise InputError(f"the name of a projection must be text, not {name!r:.60}")
        atom, count = self._atoms()
        listed = list(atoms) if isinstance(atoms, Iterable) else [atoms]
        given = np.array(listed if all(map(np.isscalar, listed)) else [None])
        if given.dtype.kind == "b" and len(given) == count:
            return given[atom]
        if given.dtype.kind not in "iu" or not ((given >= 0) & (given < count)).all():
            raise InputError(
                f"the projection {name!r} must list atoms from 0 to {count - 1}, or be a mask of "
                f"{count} booleans"
            )
        return np.isin(atom, given)


def _mulliken(members: np.ndarray, S: Rows) -> Rows:
    """Return (P S + S P) / 2, whose entries are S_ij (p_i + p_j) / 2, without its zeros."""
    row, column, value = S.entries()
    shares = (members[row].astype(float) + members[column % S.n]) / 2
    local = S.with_values(value * shares).local.copy()
    local.eliminate_zeros()
    return replace(S, local=local)
