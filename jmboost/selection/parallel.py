"""Run independent tasks through joblib, with a progress bar."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from threading import Lock
from typing import TextIO, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_Result = TypeVar("_Result")
_QUIET_SECONDS = 2  # before a bar appears that nobody asked for
_NOTEBOOK_KERNELS = ("ipykernel", "pyodide_kernel", "marimo")  # the packages whose streams lead to a notebook's cell


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools takes longer than many a task, so it is done once in each process."""
    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for the whole process. The first thread to enter saves it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._original = Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            limit = _thread_pools().limit(limits=1, user_api="blas")
            if not self._holders:
                self._original.enter_context(limit)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._original.close()


_BLAS_LIMIT = _BlasLimit()


def one_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread: workers then share the cores, and sums keep their order for any n_jobs."""
    return _BLAS_LIMIT.held()


def _run_on_one_thread(function: Callable[..., _Result], arguments: tuple[object, ...]) -> _Result:
    with one_thread():
        return function(*arguments)


def _shows_bars_by_default(stream: TextIO) -> bool:
    """Whether a stream is a terminal or a notebook, and tqdm's environment variable does not turn bars off."""
    if os.environ.get("TQDM_DISABLE", "").strip().lower() not in ("", "0", "false", "no", "off"):
        return False
    is_notebook = type(stream).__module__.partition(".")[0] in _NOTEBOOK_KERNELS
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


@dataclass(frozen=True)
class Workers:
    """A user's ``n_jobs`` and ``progress``.

    With ``progress=None`` a bar appears on a terminal or in a notebook, once the work proves slow.
    """

    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, or -1 for all; got {self.n_jobs!r}.")

    def bar(self, label: str, total: int | None) -> tqdm:
        """A progress bar, to be used as a context manager. It may be hidden."""
        # A windowed program or a service may have no stream to draw on.
        has_stream = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
        is_shown = has_stream and (_shows_bars_by_default(sys.stderr) if self.progress is None else self.progress)
        delay = 0 if self.progress else _QUIET_SECONDS
        return tqdm(desc=label, total=total, disable=not is_shown, delay=delay, leave=False)

    def map(self, function: Callable[..., _Result], tasks: Sequence[tuple[object, ...]], label: str) -> list[_Result]:
        """``function(*task)`` for each task, in order. All random draws must already be in the tasks."""
        try:
            parallel = Parallel(self.n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend returns its results only all at once, so its bar moves only at the end.
            parallel = Parallel(self.n_jobs)
        results = []
        with self.bar(label, len(tasks)) as bar:
            for result in parallel(delayed(_run_on_one_thread)(function, task) for task in tasks):
                results.append(result)
                bar.update()
        return results
