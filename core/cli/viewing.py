"""`--view`: serves the viewer until Ctrl-C."""

import sys
from argparse import Namespace
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit

from chainrun.core.config.chain_file import registry_of
from chainrun.core.library.viewed import Viewer
from chainrun.core.running.destination import require_hook
from chainrun.core.running.printing import say


def view(arguments: Namespace) -> None:
    inputs: dict[str, list[str]] = {}
    for name, path in arguments.input:
        inputs.setdefault(name, []).append(path)
    output = require_hook("chainrun_open_output", "opens outputs")(path=Path(arguments.view).expanduser())
    viewer: Viewer = output.view(
        inputs=inputs, plugins=registry_of(arguments.chain) if arguments.chain else ()
    )
    with closing(viewer), suppress(KeyboardInterrupt):
        say(viewer.url)
        if not arguments.quiet:
            port = urlsplit(viewer.url).port
            tunnel = f"ssh -N -L {port}:127.0.0.1:{port} HOST"
            say(
                f"Ctrl-C ends the viewer. To open it on another machine, first run there: {tunnel}",
                sys.stderr,
            )
        if not arguments.no_browser:
            viewer.open_browser()
        viewer.wait()
