"""Sets Python's garbage collector for a process that holds many objects and makes few cycles."""

import gc


def reduce_garbage_collection() -> None:
    """Call it once start-up is over. By default the collector walks every school again and again during a split."""
    gc.freeze()  # What start-up made lives for ever.
    gc.set_threshold(20_000, 20, 20)
