"""From the `path` of an input to its files: patterns, lists, URLs, and `file.root:tree`."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import cast

from chainrun.core.config.remote import URL, RemoteFile
from chainrun.core.config.validation import locate, why_unreadable
from chainrun.core.config.yaml_tree import YamlNode
from chainrun.core.model.errors import InputError

_WITH_TREE = re.compile(r"(.+\.root):([^:]+)", re.IGNORECASE)
# The tree stands before the query, or else at the end of a query that names the file.
_URL_WITH_TREE = re.compile(r"([^?]+\.root|.+\.root):([^:?&=]+)(?:\?.*)?", re.IGNORECASE)


def natural_order(text: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", text))]


def find_files(node: YamlNode) -> tuple[tuple[Path, ...], YamlNode | None]:
    """The files, and the tree that their names give. A list keeps its order."""
    found: dict[object, Path] = {}
    tree = None
    for item in node.items():
        text = item.text("a path, a pattern or a list of paths")
        parts = (_URL_WITH_TREE if URL.match(text) else _WITH_TREE).fullmatch(text)
        if parts and not os.path.lexists(locate(text, item.origin)):
            if tree is not None and tree.typed != parts[2]:
                item.fail(
                    f"the files of an input share one tree, but these name '{tree.typed}' and '{parts[2]}'."
                )
            text, tree = parts[1] + text[parts.end(2) :], YamlNode(parts[2], item.origin, parts[2])
        files = [(text, _remote_file(text, found.values()))] if URL.match(text) else _local_files(text, item)
        for identity, path in files:
            if identity in found:
                item.fail(f"{path} is the same file as {found[identity]}; its samples would count twice.")
            found[identity] = path
    return tuple(found.values()), tree


def _remote_file(url: str, earlier: Iterable[Path]) -> Path:
    """Open a URL. Those that differ only in their query, which is never shown, are named URL, URL#2, ..."""
    file = RemoteFile.at(url)
    namesakes = sum(str(other).partition("#")[0] == file.shown for other in earlier)
    return cast(Path, replace(file, shown=f"{file}#{namesakes + 1}") if namesakes else file)


def _local_files(text: str, item: YamlNode) -> list[tuple[object, Path]]:
    """Each with what identifies it. The matches of a pattern come in natural order, run9 before run10."""
    paths = [locate(text, item.origin)]
    if not os.path.lexists(paths[0]) and re.search(r"[*?\[]", text):
        matches = glob.glob(os.path.expanduser(text), root_dir=item.origin.folder, recursive=True)
        if not matches:
            raise InputError(f"{item.origin.place}: no file matches {paths[0]}.")
        paths = [locate(match, item.origin) for match in sorted(sorted(matches), key=natural_order)]
    files: list[tuple[object, Path]] = []
    for path in paths:
        if problem := why_unreadable(path):
            raise InputError(f"{item.origin.place}: {problem}")
        status = path.stat()
        if not status.st_size:
            raise InputError(f"{item.origin.place}: {path} is empty.")
        files.append(((status.st_dev, status.st_ino), path))
    return files
