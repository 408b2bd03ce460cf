"""Sets Python's garbage collector for a process that holds many objects and makes few cycles."""

import atexit
import gc

_THRESHOLDS = (20_000, 20, 20)


def start_and_exit_quickly() -> None:
    """Keeps the collector from walking the modules again and again as they load, and once more at exit."""
    gc.set_threshold(*_THRESHOLDS)
    atexit.register(gc.freeze)


def reduce_garbage_collection() -> None:
    """Makes the garbage collector run less, or it walks every school many times in a split. Call after start-up."""
    gc.freeze()  # What start-up made lives for ever.
    gc.set_threshold(*_THRESHOLDS)
