"""What a resumable job works in: its result folder, its checkpoint and its progress display."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bayesfilm.errors import InputError
from bayesfilm.execution.journal import Journal
from bayesfilm.execution.progress import Progress
from bayesfilm.execution.workers import keep_freed_memory
from bayesfilm.io.results.folder import CHECKPOINT, Location, claim


class Workspace(NamedTuple):
    folder: Path | None  # None for a job in memory
    journal: Journal
    progress: Progress


@contextmanager
def workspace(
    out: Location | None,
    command: str,
    identity: Mapping[str, Any],
    *,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> Iterator[Workspace]:
    """Claim `out` and open its checkpoint, which is brought up to date however the job ends."""
    if resume and out is None:
        raise InputError("resume needs `out`, the folder of the run to continue.")
    keep_freed_memory()
    with (
        claim(out, command, identity, resume=resume, overwrite=overwrite) as folder,
        # One BLAS thread gives the same digits on any machine load and worker count.
        threadpool_limits(1),
        Progress(progress) as bar,
    ):
        journal = Journal(folder and folder / CHECKPOINT)
        if resume and not len(journal):
            bar.say(f"{folder} has no checkpoint yet, so `{command}` starts from the beginning.")
        for file in journal.damaged:
            bar.say(f"{file} is damaged, so its work is done again.")
        with journal.flushing():
            yield Workspace(folder, journal, bar)
