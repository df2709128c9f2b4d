"""Running jobs in this process or on a Dask cluster, and keeping every finished one."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Self

from .._progress import make_progress_bar
from ..formats.archive import UNREADABLE, read_arrays
from ..formats.atomic import write_arrays
from ..formats.kept_work import read_kept
from .jobs import Job, Result, describe_software, execute

if TYPE_CHECKING:
    from distributed import Client, Future

# Heuristic: a shorter wait gives up on a busy scheduler, and a longer one hides a wrong address.
_CONNECT_SECONDS = 15
# This affects only speed and memory: spare jobs keep workers busy, but their results pile up.
_JOBS_AHEAD = 8


@dataclass
class Runner:
    """Runs jobs, skipping those whose results are in `folder`/jobs. Use it as a context manager.

    Attributes:
        workers: The size of a local Dask cluster to start, if any.
        scheduler: The address of a running Dask cluster, if any.
        computed: How many jobs it has run.
        reused: How many jobs it has found finished.
        warnings: Those that the jobs raised, gathered as their results are read.
    """

    folder: Path
    workers: int | None = None
    scheduler: str | None = None
    computed: int = field(default=0, init=False)
    reused: int = field(default=0, init=False)
    warnings: set[str] = field(default_factory=set, init=False)
    _resources: ExitStack = field(default_factory=ExitStack, init=False)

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
            write_arrays(self._locate(job), result)

        self.finish(title, pending, keep, reused=len(distinct) - len(pending))

    def compute(self, title: str, job: Job) -> Result:
        """The result of a single job, which is run unless it is kept already."""
        self.run(title, [job])
        return self.read(job)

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

    def read(self, job: Job) -> Result:
        """The kept result of a job that has been run."""
        result = read_arrays(self._locate(job))
        self.warnings.update(result.pop("warnings").tolist())
        return result

    def _locate(self, job: Job) -> Path:
        return self.folder / "jobs" / f"{job.key}.npz"

    def _is_kept(self, job: Job) -> bool:
        """False if the result is missing or damaged. A failure to read it raises OSError."""
        # zipfile reports a failed read as damage, so it gets the bytes and not the file.
        content = read_kept(self._locate(job))
        if content is None:
            return False
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return "warnings.npy" in archive.namelist() and archive.testzip() is None
        except UNREADABLE:
            return False

    def _execute(self, jobs: list[Job]) -> Iterator[tuple[Job, Result]]:
        """Each job with its result, in the order in which they finish."""
        software = describe_software()
        if self.workers is None and self.scheduler is None:
            yield from ((job, execute(job, software)) for job in jobs)
            return
        client = self._client
        from distributed import as_completed

        queue = enumerate(jobs)
        finished = as_completed(loop=client.loop)
        waiting: dict[Future, Job] = {}
        while True:
            # Results stay in the workers' memory until they are kept, so only a few may be ahead.
            room = _JOBS_AHEAD + 2 * sum(client.nthreads().values()) - len(waiting)
            for index, job in islice(queue, max(0, room)):
                future = client.submit(execute, job, software, pure=False, priority=-index)
                waiting[future] = job
                finished.add(future)
            if not waiting:
                return
            future = next(finished)
            yield waiting.pop(future), future.result()
            future.release()

    @cached_property
    def _client(self) -> "Client":
        """The connection to the cluster, which is made only once a job has to run."""
        try:
            import dask
            from distributed import Client, LocalCluster
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                "--workers and --scheduler need Dask. Install sionna-rm with its `dask` extra."
            ) from error
        cluster = self.scheduler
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
        self._resources.callback(client.close)
        return client
