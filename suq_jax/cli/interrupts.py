"""Making sure that Ctrl-C stops a command.

Python raises KeyboardInterrupt wherever it happens to be. In a callback of the garbage collector, of which JAX has
one, the exception is printed and dropped; while an extension module loads, it can turn into an ImportError.
"""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_RETRY_SECONDS = 0.02


@contextlib.contextmanager
def reliable_interrupts() -> Iterator[None]:
    """An interrupt that is dropped within the block is raised again, and one that became another error is restored."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # Signals are then someone else's business.
        return
    interrupted = threading.Event()
    retries: list[threading.Timer] = []
    report = sys.unraisablehook

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def retry(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()
        else:
            report(dropped)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = retry
    try:
        yield
    except Exception:
        if not interrupted.is_set():
            raise
    finally:
        for timer in retries:
            timer.cancel()
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
