"""Running jobs in this process or on a Dask cluster, and keeping every finished one."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Self

from .._progress import make_progress_bar
from ..formats.archive import UNREADABLE, read_arrays
from ..formats.atomic import write_arrays
from ..formats.kept_work import read_kept
from .jobs import Job, Result, execute, software

_CONNECT_SECONDS = 15
_JOBS_AHEAD = 8


@dataclass
class Runner:
    """Use as a context manager. Results are kept in `folder`/jobs."""

    folder: Path
    workers: int | None = None
    scheduler: str | None = None
    computed: int = field(default=0, init=False)
    reused: int = field(default=0, init=False)
    warnings: set[str] = field(default_factory=set, init=False)
    _resources: ExitStack = field(default_factory=ExitStack, init=False)
    _client: Any = field(default=None, init=False)

    def __enter__(self) -> Self:
        if self.workers is not None and self.scheduler is not None:
            raise ValueError("Give either --workers or --scheduler, not both")
        (self.folder / "jobs").mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def run(self, title: str, jobs: Iterable[Job]) -> None:
        """Finish every job whose result is not yet kept."""
        distinct = {job.key: job for job in jobs}
        pending = [job for job in distinct.values() if not self._is_kept(job)]

        def keep(job: Job, result: Result) -> None:
            write_arrays(self._file(job), result)

        self.finish(title, pending, keep, reused=len(distinct) - len(pending))

    def finish(
        self, title: str, pending: list[Job], keep: Callable[[Job, Result], None], reused: int
    ) -> None:
        """Run the jobs that are left beside `reused` others, and hand each result to `keep`."""
        self.reused += reused
        if not pending:
            return
        with make_progress_bar(shown=True) as bar:
            task = bar.add_task(title, total=len(pending) + reused, completed=reused)
            for job, result in self._execute(pending):
                keep(job, result)
                self.computed += 1
                bar.advance(task)

    def result(self, job: Job) -> Result:
        """The kept result of a job that has been run."""
        result = read_arrays(self._file(job))
        self.warnings.update(result.pop("warnings").tolist())
        return result

    def _file(self, job: Job) -> Path:
        return self.folder / "jobs" / f"{job.key}.npz"

    def _is_kept(self, job: Job) -> bool:
        """False if the result is missing or damaged. A failure to read it raises OSError."""
        # zipfile reports a failed read as damage, so it gets the bytes and not the file.
        content = read_kept(self._file(job))
        if content is None:
            return False
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return "warnings.npy" in archive.namelist() and archive.testzip() is None
        except UNREADABLE:
            return False

    def _execute(self, jobs: list[Job]) -> Iterator[tuple[Job, Result]]:
        if self.workers is None and self.scheduler is None:
            yield from ((job, execute(job, software())) for job in jobs)
            return
        client = self._connect()
        from distributed import as_completed

        queue, finished = enumerate(jobs), as_completed(loop=client.loop)
        waiting: dict[Any, Job] = {}
        while True:
            # Results stay in the workers' memory until they are kept, so only a few may be ahead.
            room = _JOBS_AHEAD + 2 * sum(client.nthreads().values()) - len(waiting)
            for index, job in islice(queue, max(0, room)):
                future = client.submit(execute, job, software(), pure=False, priority=-index)
                waiting[future] = job
                finished.add(future)
            if not waiting:
                return
            future = next(finished)
            yield waiting.pop(future), future.result()
            future.release()

    def _connect(self) -> Any:
        if self._client is not None:
            return self._client
        try:
            import dask
            from distributed import Client, LocalCluster
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                "--workers and --scheduler need Dask. Install sionna-rm with its `dask` extra."
            ) from error
        cluster: Any = self.scheduler
        if cluster is None:
            # A forked child would inherit Dr.Jit's thread pool without its threads.
            spawning = {"distributed.worker.multiprocessing-method": "spawn"}
            self._resources.enter_context(dask.config.set(spawning))
            cluster = LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
            )
            self._resources.enter_context(cluster)
        client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
        self._client = client
        self._resources.callback(client.close)
        return client
