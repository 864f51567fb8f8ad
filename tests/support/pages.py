"""Reading a report as a browser would, and a device to show on the operator's page."""

import base64
from html.parser import HTMLParser
from pathlib import Path

from mimoloop import Reading, Sample


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "

    @property
    def pictures(self):
        assert all(address.startswith("data:image/svg+xml;base64,") for address in self.addresses)
        return [base64.b64decode(address.partition(",")[2]).decode() for address in self.addresses]


class Rig:
    """A device with one signal of each kind."""

    def __init__(self):
        self.values = {"y1": 0.0, "u1": 40.0, "<b>feed": 12.0}

    async def read(self):
        return Sample({name: Reading(value) for name, value in self.values.items()})

    async def write(self, outputs):
        self.values |= outputs

    write_in_order = write

    async def close(self):
        pass
