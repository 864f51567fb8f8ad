"""The operator page and its API. `Runtime.listening` serves them; these names are their client.

The web server is a process of its own, so that no browser can delay a cycle or end a run. The
runtime sends it a few frames a second, and takes commands from it, as lines of JSON over a pipe.

    in the runtime's process:  status, commands, process
    in the server's process:   launch, server, runtime_link, routes, access, metrics
"""

from mimoloop.runtime.page.client import read_status, send_command

__all__ = ["read_status", "send_command"]
