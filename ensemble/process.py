"""Settings of the whole process. The command may choose them; the library, a guest in its caller's process, may not."""

import atexit
import ctypes
import gc
import os
import platform
import signal
import sys
from types import TracebackType

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}  # members are what is parallel
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h


def _show_exception(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
    """Print an exception that ends the process, unless it is one more Ctrl-C while the command is stopping."""
    if not isinstance(error, KeyboardInterrupt):
        sys.__excepthook__(kind, error, traceback)


def _show_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """Print an exception that nothing can catch, unless it is a Ctrl-C while the interpreter is shutting down."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)


def configure() -> None:
    """Set this process's threads, signals, garbage collection and allocator for a run."""
    for name, threads in ONE_THREAD.items():
        os.environ.setdefault(name, threads)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's warning is a Ctrl-C
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)  # so a closed terminal cancels its jobs
    sys.excepthook, sys.unraisablehook = _show_exception, _show_unraisable
    # The imports make millions of objects that live to the end. Do not keep searching them, nor at the exit.
    gc.set_threshold(20_000, 10, 10)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        # Every batch frees and asks again for the same few megabytes, and fresh pages cost more than filling them.
        for option, size in ((_TRIM_THRESHOLD, 2**28), (_TOP_PAD, 2**26), (_MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)
