"""`mimoloop run --listen` as a process, in front of a plant behind libmodbus."""

import http.client
import json
import os
import threading
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from support.commands import PROGRAM, background, free_port, wait_for
from support.field import CONTROLLER, eventually, exported, write_files

NASTY = '<script>window.hacked=1</script>"\\'  # the second measurement's name


class Site:
    """`written` holds "y1 y2 u1 u2" for each write that has reached the plant."""

    def __init__(self, server, folder, stack):
        self._server, self._stack, self._port = server, stack, free_port()
        self.loop, _, self.controller = write_files(folder, self._port)
        self.state, self.written = folder / "loop.state", []
        text = self.loop.read_text().replace('"y2"', json.dumps(NASTY))
        limits = "setpoint = 45.3, setpoint_limits = [-20, 60], alarms = { high = 52 }"
        self.loop.write_text(text.replace("setpoint = 45.3", limits))
        self.controller.write_text(json.dumps(CONTROLLER | {"measurements": ["y1", NASTY]}))
        self.start_plant()

    def start_plant(self):
        self.plant = self._stack.enter_context(background(self._server, "ABCD", self._port))
        self.plant.stdout.readline()
        lines = os.fdopen(os.dup(self.plant.stdout.fileno()))
        threading.Thread(target=self._follow, args=[lines], daemon=True).start()

    def start_run(self, *options, **popen):
        command = PROGRAM, "run", self.loop, "-c", self.controller, "--listen", 0, *options
        self.run = self._stack.enter_context(background(*command, **popen))
        self.url = wait_for(self.run.stderr, "the operator page is at").split(" at ")[1].split()[0]
        self.token = (self.state / "token").read_text().strip()
        wait_for(self.run.stderr, " mode ")
        return self

    def ask(self, path, body=None, token=True, **headers):
        """The status, and the answer as JSON or text. With a body it is a POST."""
        if token:
            headers["Authorization"] = f"Bearer {self.token if token is True else token}"
        data = json.dumps(body) if isinstance(body, dict) else body
        with closing(http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=30)) as link:
            link.request("GET" if body is None else "POST", path, data, headers)
            response = link.getresponse()
            text = response.read().decode()
        is_json = "json" in response.headers["Content-Type"]
        return response.status, json.loads(text) if is_json else text

    def status(self):
        return self.ask("/api/status")[1]

    def recorded(self, words):
        """Wait for an event in the recording."""
        files = self.state / "recording"
        eventually(lambda: any(words in path.read_text() for path in files.glob("*-events.csv")))
        return next(each for each in exported(self.loop, "--events") if words in each["message"])

    def server_pid(self):
        tasks = Path(f"/proc/{self.run.pid}/task")
        return int("".join(path.read_text() for path in tasks.glob("*/children")))

    def _follow(self, lines):
        with lines:
            for line in lines:
                self.written.append([float(word) for word in line.split()])


@contextmanager
def site_in(server, folder):
    with ExitStack() as stack:
        yield Site(server, folder, stack)
