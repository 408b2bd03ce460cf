"""Lets the fault run set the wall clock of a broker and its children, whose PYTHONPATH has this folder.

The file that FAULTS_CLOCK_FILE names holds the seconds by which they are ahead. The machine's clock is not touched.
"""

import os
import threading
import time
from pathlib import Path


def follow(file: Path) -> None:
    ahead_s, journey = 0.0, None
    while True:
        if (wanted_s := float(file.read_text())) != ahead_s:
            import time_machine  # Only now, since most processes never need it and it is slow to load.

            journey = journey or time_machine.travel(time.time()).start()
            journey.shift(wanted_s - ahead_s)
            ahead_s = wanted_s
        time.sleep(0.25)


threading.Thread(target=follow, args=[Path(os.environ["FAULTS_CLOCK_FILE"])], daemon=True).start()
