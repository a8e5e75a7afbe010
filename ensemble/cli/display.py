"""The progress of a run or an answer, on standard error: a bar on a terminal, and an occasional line in a log."""

import threading
import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from ensemble.errors import in_bytes
from ensemble.execution.workers import Watcher

_LOG_SECONDS = 30
_PATIENCE = 2  # seconds, after which an answer is long enough to show its progress


class Display(Watcher):
    """A watcher that shows progress. Used as a context, it clears its bar and prints the rate at the end."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        columns = BarColumn(bar_width=24), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=self._console, disable=not self._console.is_terminal, transient=True)
        self._lock = threading.Lock()
        self._task: TaskID | None = None
        self._is_waiting = False
        self._runs = self._done_before = self._done = 0
        self._began = self._logged = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()
        if self._done > self._done_before:
            self._console.print(f"{self._rate()}, in {time.monotonic() - self._began:.1f} s.")

    def planned(self, runs: int, done: int, size: int) -> None:
        self._runs = runs
        self._done_before = self._done = done
        self._began = time.monotonic()
        if done == runs:
            self._console.print(f"All {runs:,} runs are already done.")
            return
        resuming = f"Resuming: {done:,} done. " if done else ""
        self._console.print(f"{resuming}{runs - done:,} runs will write {in_bytes(size)}.")
        self._task = self._bar.add_task("starting", total=runs, completed=done)
        self._bar.start()

    def finished(self, runs: int) -> None:
        with self._lock:
            self._done += runs
            left = (self._runs - self._done) * (time.monotonic() - self._began) / (self._done - self._done_before)
            self._show(f"{self._rate()}, {timedelta(seconds=round(left))} left")

    def announce(self, text: str) -> None:
        self._console.print(text)
        self._task = self._bar.add_task("starting", total=None)
        self._bar.start()

    def show_progress(self, text: str) -> None:
        self._show(text)

    def read(self, done: int, parts: int) -> None:
        if time.monotonic() - self._began < _PATIENCE:
            return
        self._show(f"Reading the store: {done:,} of {parts:,} parts", urgent=self._task is None and done < parts)
        assert self._task is not None
        self._bar.update(self._task, completed=done, total=parts)
        if done == parts and self._console.is_terminal:  # so that a table is not printed across the bar
            self._bar.stop()

    def waiting(self, seconds_left: float | None) -> None:
        if seconds_left is not None:
            self._show(
                f"Waiting for workers; giving up in {timedelta(seconds=round(seconds_left))}",
                urgent=not self._is_waiting,
            )
        elif self._is_waiting:
            self._show("Workers have started", urgent=True)
        self._is_waiting = seconds_left is not None

    def _rate(self) -> str:
        """Say how many runs are done, and how many a second since this command began them."""
        rate = (self._done - self._done_before) / (time.monotonic() - self._began)
        return f"{self._done:,} of {self._runs:,} runs, {rate:,.{0 if rate >= 10 else 2}f} a second"

    def _show(self, text: str, urgent: bool = False) -> None:
        """Put text beside the bar. In a log, print it only if it is urgent or nothing has been printed for a while."""
        if self._task is None:
            self._task = self._bar.add_task(text, total=None)
        self._bar.start()
        self._bar.update(self._task, completed=self._done, description=text)
        if not self._console.is_terminal and (urgent or time.monotonic() - self._logged > _LOG_SECONDS):
            self._logged = time.monotonic()
            self._console.print(text)
