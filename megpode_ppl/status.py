"""One line on the terminal that says what a fit is doing."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Status:
    """It reads "subject: task". While any thread compiles, that stands in for the task."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bar: tqdm | None = None
        self._subject, self._task, self._compiling = "", "", 0

    @contextmanager
    def shown(
        self, wanted: bool, task: str = "reading the model", subject: str = "fitting"
    ) -> Iterator[None]:
        """If the line is already shown, it stays."""
        if not wanted or self._bar is not None:
            yield
            return
        with tqdm(bar_format="[{elapsed}] {desc}", leave=False) as bar:
            self._bar = bar
            try:
                self.say(task, subject)
                yield
            finally:
                with self._lock:
                    self._bar = None

    def say(self, task: str | None = None, subject: str | None = None) -> None:
        with self._lock:
            self._task, self._subject = task or self._task, subject or self._subject
            if self._bar is not None:
                now = "compiling" if self._compiling else self._task
                self._bar.set_description_str(f"{self._subject}: {now}")

    def _count(self, change: int) -> None:
        with self._lock:
            self._compiling += change
            self.say()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)


STATUS = Status()
