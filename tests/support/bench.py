"""A folder with a tiny chain in it, and ways to run the command there."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import uproot

from chainrun.core.cli import main

CHAIN = """\
plugins: [tiny.py]
chunk_samples: 100
inputs:
  data: {reader: made, length: 1000}
  calibration: {reader: made, length: 300}
processors:
  - Spikes: {threshold: 5}
  - Counter
"""
COMMAND = [sys.executable, "-c", "import sys; from chainrun.core.cli import main; sys.exit(main())"]


@dataclass
class Said:
    status: int
    out: str
    err: str


class Bench:
    def __init__(self, folder, capsys=None):
        self.folder, self._capsys = folder, capsys
        shutil.copy(Path(__file__).with_name("tiny_plugin.py"), folder / "tiny.py")
        self.write("c.yaml", CHAIN)

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    def command(self, *arguments):
        """In this process, which is quick."""
        status = main([str(argument) for argument in arguments])
        return Said(status, *self._capsys.readouterr())

    def run(self, *arguments):
        return self.command("c.yaml", "--no-report", *arguments)

    def start(self, *arguments, **environment):
        """In a process group of its own."""
        return subprocess.Popen(
            [*COMMAND, "c.yaml", "--no-report", *arguments],
            cwd=self.folder,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def tree(self, name, output="c.root"):
        with uproot.open(self.folder / output) as file:
            return {key: values.tolist() for key, values in file[name].arrays(library="np").items()}

    def provenance(self, output="c.root"):
        with uproot.open(self.folder / output) as file:
            return json.loads(file["provenance"])

    def names(self):
        return sorted(path.name for path in self.folder.iterdir())


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def waiting_in(gate, count=1):
    """The process ids that `Spikes` holds at this gate, once there are enough of them."""
    wait_for(lambda: len(list(gate.glob("waiting.*"))) >= count)
    return [int(path.suffix[1:]) for path in gate.glob("waiting.*")]
