"""The script that becomes the web server. Before any slow import, it gives way to the runtime."""

import os
import signal
import sys
from contextlib import suppress

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(OSError):
        if sys.platform != "win32":
            os.nice(5)
        if sys.platform == "linux":  # what --priority and --cpu have set is inherited
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            if len(os.sched_getaffinity(0)) == 1:
                os.sched_setaffinity(0, range(os.cpu_count() or 1))

    from mimoloop.runtime.page.server import main

    main()
