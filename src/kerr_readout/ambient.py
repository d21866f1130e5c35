"""Settings of the whole process, such as warnings and logging, changed so that other threads do not notice."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")

# The warning filters and the names of the loggers that apply to the running code.
_ignored: ContextVar[tuple[type, ...]] = ContextVar("ignored", default=())
_silenced: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())


@contextmanager
def adding(variable: ContextVar[tuple[Value, ...]], value: Value) -> Iterator[None]:
    token = variable.set((*variable.get(), value))
    try:
        yield
    finally:
        variable.reset(token)


class Shared:
    """A change that the first thread to need it makes, and the last undoes.

    If each thread saved and restored the setting itself, the second would save the first one's change and keep it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


class _WhereIgnored(type):
    """Makes a category that covers every warning, but only in the code that asked for it."""

    def __subclasscheck__(cls, category: type) -> bool:
        return cls in _ignored.get()


@contextmanager
def ignoring_warnings(message: str = "", module: str = "") -> Iterator[None]:
    """As `warnings.catch_warnings` with an "ignore" filter, which would also hide other threads' warnings."""
    category: Any = _WhereIgnored("IgnoredHere", (Warning,), {})
    first = warnings.filters
    warnings.filterwarnings("ignore", message, category, module)
    try:
        with adding(_ignored, category):
            yield
    finally:
        # Another thread's catch_warnings may have put a copy in the list's place.
        for filters in (first, warnings.filters):
            for entry in [entry for entry in filters if entry[2] is category]:
                with suppress(ValueError):
                    filters.remove(entry)  # type: ignore[attr-defined]


class SilencedLogs:
    """Drops what a package logs below ERROR, in the code that calls this. No logger's level changes."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._filtered = Shared(self._filtering)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._filtered(), adding(_silenced, self._package):
            yield

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or self._package not in _silenced.get()

    @contextmanager
    def _filtering(self) -> Iterator[None]:
        known = logging.Logger.manager.loggerDict.copy()
        with ExitStack() as undo:
            for name, logger in known.items():
                if name.partition(".")[0] == self._package and isinstance(logger, logging.Logger):
                    logger.addFilter(self)
                    undo.callback(logger.removeFilter, self)
            yield
