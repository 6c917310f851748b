"""Where a command's work runs, and the bar that shows it."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from xcascade.cli import options as o
from xcascade.errors import InputError

Counts = Callable[[], tuple[int, int]]

_MOST_WORKERS = 1024


@dataclass
class SchedulerOptions:
    """A context in which Dask uses threads, local workers or a cluster."""

    workers: o.Workers = None
    scheduler: o.Scheduler = None
    quiet: o.Quiet = False
    temporary_directory: o.TemporaryDirectory = None

    def __post_init__(self) -> None:
        workers = self.workers
        if workers is not None and self.scheduler is not None:
            raise InputError("Give --workers or --scheduler, not both.")
        if workers is not None and not 1 <= workers <= _MOST_WORKERS:
            raise InputError(f"--workers {workers} must be from 1 to {_MOST_WORKERS}.")
        self._client: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> "SchedulerOptions":
        with ExitStack() as stack:
            if (folder := self.temporary_directory) is not None:
                import dask

                if not folder.is_dir():
                    raise InputError(f"--temporary-directory {folder} is no folder; make it first.")
                stack.enter_context(dask.config.set({"temporary-directory": str(folder.resolve())}))
            if self.workers is not None or self.scheduler is not None:
                self._connect(stack)
            self._stack = stack.pop_all()
        return self

    def _connect(self, stack: ExitStack) -> None:
        from distributed import Client, LocalCluster

        cluster_folder = None if self.scheduler else stack.enter_context(_make_cluster_folder())
        address = self.scheduler or stack.enter_context(
            LocalCluster(
                local_directory=cluster_folder,
                scheduler_kwargs={"local_directory": cluster_folder},
                n_workers=self.workers,
                threads_per_worker=1,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
                # Workers send their warnings here, where each is shown once.
                env={"PYTHONWARNINGS": "ignore"},
            )
        )
        try:
            self._client = stack.enter_context(Client(address, timeout=20))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address}; check the address, which looks "
                "like tcp://host:8786."
            ) from error
        if self.scheduler is None:
            self._client.run(_ignore_interrupts)

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is KeyboardInterrupt:  # Or each result that was still awaited prints a traceback.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        self._stack.close()

    @property
    def threads(self) -> int:
        """How many tasks run at once."""
        from dask.system import CPU_COUNT

        return max(sum(self._client.nthreads().values()), 1) if self._client else CPU_COUNT

    @contextmanager
    def progress(self, title: str) -> Iterator[Callable[[str], None]]:
        """Show the tasks that are computed within. Yields a function that changes the title."""
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        bar = Progress(*columns, console=Console(stderr=True), disable=self.quiet)
        line, stop = bar.add_task(title, total=None), threading.Event()

        def follow(counts: Counts) -> None:
            while not stop.wait(0.5):
                with suppress(OSError):
                    done, total = counts()
                    bar.update(line, completed=done, total=total or None)

        with bar, self._counting() as counts:
            thread = threading.Thread(target=follow, args=[counts], daemon=True)
            thread.start()
            try:
                yield lambda text: bar.update(line, description=text)
            finally:
                stop.set()
                thread.join()
            bar.update(line, completed=1, total=1)

    @contextmanager
    def _counting(self) -> Iterator[Counts]:
        if self._client:
            yield lambda: self._client.run_on_scheduler(_count_cluster_tasks)
            return
        from dask.callbacks import Callback

        states: list[dict[str, Any]] = []

        def counts() -> tuple[int, int]:
            if not states:
                return 0, 0
            sizes = [len(states[0][kind]) for kind in ("finished", "ready", "waiting", "running")]
            return sizes[0], sum(sizes)

        def started(graph: Any, state: dict[str, Any]) -> None:
            states[:] = [state]

        with Callback(start_state=started):
            yield counts


def _make_cluster_folder() -> TemporaryDirectory[str]:
    """For a local cluster, which would leave its lock files behind."""
    from xcascade.chunking.staging import chosen_folder

    if folder := chosen_folder():
        Path(folder).mkdir(parents=True, exist_ok=True)
    return TemporaryDirectory(dir=folder, ignore_cleanup_errors=True)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the workers too, which would each print a traceback. The command ends them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _count_cluster_tasks(dask_scheduler: Any) -> tuple[int, int]:
    states = [group.states for group in dask_scheduler.task_groups.values()]
    done = sum(s["memory"] + s["released"] + s["forgotten"] for s in states)
    return done, sum(sum(s.values()) for s in states)
