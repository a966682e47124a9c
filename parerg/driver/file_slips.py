"""Warnings about options that seldom fit what the files hold. Each says what to do."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from parerg.models.bloch import crossing_shares, is_small

if TYPE_CHECKING:
    from parerg.driver.options import Options
    from parerg.driver.system import System

# Even a large basis has more electrons than this share of its room.
NEARLY_EMPTY = 1 / 16


def file_slips(
    system: System, options: Options, given: dict[str, Any], has_overlap: bool
) -> list[str]:
    """Return the system's own warnings, and those about its use with these `options`. Collective.

    `given` holds the options that the caller gave, without the defaults.
    """
    first, found = system.channels[0], system.warnings
    if system.is_model:
        return found
    if first.needs_overlap and not has_overlap:
        found.append(
            f"{first.files[0]} is in a basis of atomic orbitals that overlap, but is solved as if "
            "they did not: give its --overlap"
        )
    found += _spins(system, options, given)
    if first.cell is not None:
        found += _sampling(system, options)
        found += _count_of_one_cell(system, options) if "electrons" in given else []
    return found + _recorded_temperature(system, options, given)


def _spins(system: System, options: Options, given: dict[str, Any]) -> list[str]:
    """Warn of one spin alone, and of spins that are counted twice or were written halved."""
    found, channels = [], system.channels
    g = options.spin_degeneracy if "spin_degeneracy" in given else None
    if {channel.spin for channel in channels} in ({1}, {2}) and system.block is None:
        found.append(
            f"{channels[0].files[0]} holds one of two spins, which gets all the electrons: give "
            "both spins' files, or --block 1 to solve this one alone"
        )
    resolved = [channel.spin_degeneracy == 1 for channel in channels]
    if all(resolved) and g == 2 and not options.weights:
        found.append(
            "the files resolve spin, but each state is given 2 electrons: leave out "
            "--spin-degeneracy"
        )
    two_files = len({channel.files[0] for channel in channels}) == 2
    from_dftb = two_files and all(channel.format.startswith("DFTB+") for channel in channels)
    if from_dftb and not all(resolved) and (g == 1 or any(resolved)):
        found.append(
            "DFTB+ writes H / 2 for each spin, and parerg doubles that only in files of one folder "
            "that are named as DFTB+ names them (hamsqr1.dat and hamsqr2.dat): rename them so"
        )
    return found


def _sampling(system: System, options: Options) -> list[str]:
    """Warn of a supercell along an uncoupled direction, and of a crystal at Gamma alone."""
    first, tiling = system.channels[0], system.tiling
    assert first.cell is not None
    shares, name = crossing_shares(first.cell, system.comm), first.files[0]
    uncoupled = ["abc"[axis] for axis in range(3) if tiling.shape[axis] > 1 and not shares[axis]]
    if uncoupled:
        return [
            f"nothing in {name} couples the cells along {' and '.join(uncoupled)}, so they are "
            "separate copies: leave that length at 1, or, if the file is from a run at Gamma "
            "alone, write it again with k-points"
        ]
    if system.has_supercell or options.kmesh is not None:
        return []
    if (mesh := _recorded_mesh(system)) and all(tiling.periodic):
        return [
            f"{name} comes from a run with k-points, but is solved at Gamma alone: give {mesh} as "
            "in that run, or --supercell 1 if Gamma is what you want"
        ]
    if is_small(system.n, shares * tiling.periodic):
        return [
            f"{name} holds a small periodic cell, which is solved at Gamma alone: give a "
            "--kmesh or a --supercell, or --supercell 1 if Gamma is what you want"
        ]
    return []


def _recorded_mesh(system: System) -> str | None:
    """Return the options for the mesh that the file records, if that is more than Gamma."""
    recorded = system.channels[0].recorded
    if recorded is None or recorded.kmesh is None:
        return None
    shift = recorded.kshift if recorded.kshift and any(recorded.kshift) else None
    if max(recorded.kmesh) == 1 and not shift:
        return None
    shifted = f" --kshift {','.join(f'{step:g}' for step in shift)}" if shift else ""
    return f"--kmesh {'x'.join(map(str, recorded.kmesh))}{shifted}"


def _recorded_temperature(system: System, options: Options, given: dict[str, Any]) -> list[str]:
    """Mention the file's kT where a count of electrons is to be reached without any."""
    first = system.channels[0]
    if not (first.recorded and first.recorded.kT) or "kT" in given or options.mu is not None:
        return []
    kT, unit = f"{first.recorded.kT:.6g}", f" {system.units}" if system.units else ""
    return [
        f"{first.files[0]} records kT = {kT}{unit}, but is solved at kT = 0: give --kT {kT} as in "
        "that run, or --kT 0 if that is what you want"
    ]


def _count_of_one_cell(system: System, options: Options) -> list[str]:
    """Warn of a number of electrons that would suit one cell of the supercell."""
    count, cells, recorded = options.electrons, system.tiling.cells, system.channels[0].electrons
    if not count or cells == 1:
        return []
    if recorded:
        suspect = abs(count * cells / recorded - 1) < 0.25
    else:
        filling = count / (options.spin_degeneracy * system.n * len(system.channels))
        # A model of a few bands is often a quarter full, but then not with under one a cell.
        suspect = filling * cells <= 1 and filling < (0.25 if count < cells else NEARLY_EMPTY)
    if not suspect:
        return []
    return [
        f"--electrons {count:g} counts for all {cells} cells of the supercell: if that is one "
        f"cell's count, give {count * cells:g}; if not, --filling says so without this warning"
    ]
