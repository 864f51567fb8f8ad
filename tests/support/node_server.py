"""The node-opcua server as a process."""

import json
import shutil
import subprocess
from pathlib import Path

from support.commands import free_port

FOLDER = Path(__file__).parent / "node_opcua"


def installed():
    return shutil.which("node") and (FOLDER / "node_modules" / "node-opcua").exists()


class NodeServer:
    def __init__(self, pki):
        self.pki, self.port, self.process = pki, free_port(), None

    def start(self, **options):
        options = json.dumps({"port": self.port, "pki": str(self.pki)} | options)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(["node", FOLDER / "server.js", options], text=True, **pipes)
        self.certificate = self._answer()["certificate"]
        return self

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def trust(self, certificate):
        shutil.copy(certificate, self.pki / "server" / "trusted" / "certs")

    def ask(self, **command):
        print(json.dumps(command), file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self):
        seen = []
        for line in self.process.stdout:
            if line.startswith("="):
                return json.loads(line[1:])
            seen.append(line)
        raise AssertionError(f"node-opcua has ended:\n{''.join(seen)}")
