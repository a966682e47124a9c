"""How far a checkpoint has come. This needs no MPI, and does not disturb a running job."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from parerg.errors import InputError
from parerg.io.checkpoint import layout
from parerg.io.checkpoint.lock import holder
from parerg.io.stored import DamagedFile, StoredFile, verify


@dataclass(frozen=True)
class Status:
    """What a checkpoint folder holds. Its files are closed, so only their headers can be read.

    `latest` is the last one written of those that a run would use. `holder` names the job that is
    at work, and `damage` has a sentence for each damaged file.
    """

    problem: StoredFile | None
    progress: layout.Progress
    finished: StoredFile | None
    latest: StoredFile | None
    holder: str | None
    damage: list[str]
    size: int


def status(folder: Path, thorough: bool = False) -> Status:
    """Return the status, from each file's header. If `thorough`, its arrays are verified too."""
    files, damage, size = {}, [], 0
    for name in layout.names(folder):
        path = folder / name
        try:
            with StoredFile(path, layout.KIND) as file:
                if thorough:
                    verify(file)
                files[name] = file
        except DamagedFile as error:
            damage.append(str(error))
        except InputError:
            if path.exists():  # else a running job has just removed it
                raise
        with suppress(FileNotFoundError):
            size += path.stat().st_size
    if not files and not damage:
        raise InputError(f"{folder} holds no checkpoint")
    problem, finished = files.get(layout.PROBLEM), files.get(layout.FINISHED)
    progress = layout.progress(files.get)
    used = [file for file in (problem, *progress.levels, progress.partial, finished) if file]
    return Status(
        problem, progress, finished, used[-1] if used else None, holder(folder), damage, size
    )
