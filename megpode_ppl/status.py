"""One line on the terminal that says what a fit, or a long request, is doing."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# The seconds after which a wait is shown.
PATIENCE = 2.0


class _Line(tqdm):
    def refresh(self, *_: object, **__: object) -> None:
        """tqdm's own keeps its lock for ever if the write fails, as on a full disk."""
        with self.get_lock():
            super().refresh(nolock=True)


class Status:
    """It reads "subject: task". While any thread compiles, that stands in for the task."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bar: tqdm | None = None
        self._subject, self._task, self._compiling = "", "", 0
        self._claimed = self._waits = False

    @contextmanager
    def shown(
        self, wanted: bool, task: str = "reading the model", subject: str = "fitting"
    ) -> Iterator[None]:
        """If the line is already shown, it stays. If it is not `wanted`, no wait is shown."""
        with self._claim() as outermost:
            if wanted and (outermost or self._bar is None):
                self._open(task, subject)
            yield

    @contextmanager
    def waiting(self, subject: str) -> Iterator[None]:
        """Shown only to someone who is watching, and who has waited. Also a decorator."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        with self._claim() as outermost:
            if not (outermost and watched):
                yield
                return
            self._task, self._waits, done = "working", True, threading.Event()

            def tick() -> None:
                if not done.wait(PATIENCE):
                    self._open(None, subject)
                while not done.wait(1.0):
                    self.say()

            (clock := threading.Thread(target=tick, daemon=True)).start()
            try:
                yield
            finally:
                done.set()
                clock.join()
                self._waits = False

    @contextmanager
    def _claim(self) -> Iterator[bool]:
        with self._lock:
            outermost, self._claimed = not self._claimed, True
        try:
            yield outermost
        finally:
            if outermost:
                with self._lock:
                    bar, self._bar, self._claimed = self._bar, None, False
                if bar is not None:
                    bar.close()

    def _open(self, task: str | None, subject: str) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = _Line(bar_format="[{elapsed}] {desc}", leave=False)
            self.say(task, subject)

    def say(self, task: str | None = None, subject: str | None = None) -> None:
        with self._lock:
            self._task, self._subject = task or self._task, subject or self._subject
            if self._bar is not None:
                now = "compiling" if self._compiling else self._task
                self._bar.set_description_str(f"{self._subject}: {now}")

    def count(self, done: int, total: int) -> None:
        """Of the parts of a wait. A fit says what it is doing itself."""
        if self._waits:
            self.say(f"{100 * done // total}%")

    def _compile(self, change: int) -> None:
        with self._lock:
            self._compiling += change
            self.say()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        self._compile(1)
        try:
            yield
        finally:
            self._compile(-1)


STATUS = Status()
