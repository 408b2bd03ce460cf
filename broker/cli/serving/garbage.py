"""Sets Python's garbage collector for a process that holds many objects and makes few cycles."""

import gc


def reduce_garbage_collection() -> None:
    """Makes the garbage collector run less, or it walks every school many times in a split. Call after start-up."""
    gc.freeze()  # What start-up made lives for ever.
    gc.set_threshold(20_000, 20, 20)
