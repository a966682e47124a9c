"""Named phases in PETSc's log, which `-log_view` reports with their time, work and messages."""

from collections.abc import Iterator
from contextlib import contextmanager

from parerg.parallel.runtime import PETSc

# Registered in one order on all ranks, although some run on one rank alone.
PHASES = (
    "Partition",
    "Overlap",
    "Probe",
    "Series0",
    "Sharpen",
    "Basis",
    "Project",
    "Finish",
    "Lift",
    "Symbolic",
    "Count",
    "Pivot",
    "Poles",
    "Window",
    "Spectrum",
    "Small",  # the fronts of an elimination, within any of the phases above
    "Large",
)
EVENTS = {name: PETSc.Log.Event(f"ERG{name}") for name in PHASES}


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Count what happens inside towards one of the `PHASES`."""
    EVENTS[name].begin()
    try:
        yield
    finally:
        EVENTS[name].end()
