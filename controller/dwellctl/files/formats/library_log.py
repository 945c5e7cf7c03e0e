"""Keeping a library's log off the user's screen while it reads a file."""

import logging
import threading
from contextlib import ExitStack


def capture_log(name: str, closer: ExitStack) -> list[logging.LogRecord]:
    """Divert this thread's records of a logger into the returned list, until `closer` closes."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(divert)
    closer.callback(logger.removeFilter, divert)
    return records
