"""Lists the files of a folder or glob, and what it passes over."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from urllib.parse import unquote

from dkmeans.io.formats import VERSIONED, ZARR, Format, by_markers
from dkmeans.io.limits import LIMITS, check_limit
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.remote_folders import as_listed, entries_of, files_below
from dkmeans.io.locations.transfers import Version

# What writers leave to say which of a folder's files count.
_RECORD = re.compile(r"_(SUCCESS|temporary|(spark_)?metadata|(started|committed)_.*)")
# What writers, systems and authors leave beside a table's files. It holds no further rows, so is not named.
_HELPER = re.compile(
    rf"{_RECORD.pattern}|_common_metadata|_delta_log|.*(\.crc|_\$folder\$)"
    r"|\.DS_Store|\._.*|__MACOSX|Thumbs\.db|desktop\.ini|\.git(\w*)|\.keep|\.dkmeans-.*|lost\+found"
    r"|\.ipynb_checkpoints|__pycache__|\.~lock\..*#|_symlink_format_manifest"
    r"|(?i:.*\.(aux\.xml|tiff?\.(ovr|msk)|tfw))"  # which GDAL reads with their GeoTIFF
    r"|(?i:(readme|licen[cs]e)(\.(md|rst|txt))?)"
)
_TABLE_MARKERS = {marker for row in VERSIONED for marker in row.markers}

Steps = tuple[str, ...]  # of a pattern, between its slashes
Visited = tuple[
    str, ...
]  # the real paths of where a search of any depth began, and of the links it has followed


class Listing:
    """The files of a folder or glob.

    It matches as Python's `glob` does, and takes a folder that matches with all that is in it.

    Files and folders are given by their paths in the file system of `root`.
    """

    def __init__(self, location: Location, is_folder: bool) -> None:
        self.matched: set[str] = set()
        self.stores: dict[str, Format] = {}  # the folders in `matched`, each of which is one data set
        self.folders: dict[str, list[str]] = {}  # those taken whole, with their files at any depth
        self.passed_over: dict[str, str] = {}  # path: why
        self.links: set[str] = set()
        self.unmarked: set[str] = set()  # folders that were seen to be no versioned table
        self.marked: set[str] = set()  # the folders within the others that may make them one
        self.records: dict[str, set[str]] = {}  # the names of writers' records, by folder
        self.versions: dict[str, Version] = {}  # of remote files
        self.root, steps = (location, ()) if is_folder else _split(location)
        self._name, self._n_files = location.name, 0
        self._done: set[tuple[str, Steps]] = set()
        self._remote: dict[str, dict[str, bool]] = {}  # the entries of each folder
        self._match(self.root.path, steps)

    def noted(self, file: Location) -> Location:
        """Note the version that a listed file has, which saves a request. Return the same location."""
        if (version := self.versions.get(file.path)) and version.size is not None and file.is_fetched:
            file.file.version = file.file.version or version
        return file

    def files(self) -> set[str]:
        """Return all that was matched, or lies in a folder that was."""
        return self.matched.union(*self.folders.values())

    def is_whole(self, folder: str) -> bool:
        """Return whether a folder is taken with all that is in it."""
        return any(f"{folder}/".startswith(f"{top}/") for top in self.folders)

    def pass_over(self, paths: set[str], why: str) -> None:
        """Take files out of the listing."""
        if paths:
            self.matched -= paths
            self.folders = {top: [p for p in own if p not in paths] for top, own in self.folders.items()}
            self.passed_over |= dict.fromkeys(paths, why)

    def _match(self, folder: str, steps: Steps, visited: Visited = ()) -> None:
        if (folder, steps) in self._done:
            return
        self._done.add((folder, steps))
        if not any(steps):  # a pattern that ends in a slash matches only folders
            self._take(folder, folder, ())
        elif steps[0] == "**":
            entries = self._entries(folder, deep=True)
            self._match(folder, steps[1:] if any(steps[1:]) else ("*", *steps[1:]))
            for path in (_join(folder, name) for name, is_folder in entries.items() if is_folder):
                if self._admits(path) and (further := self._visit(path, visited)):
                    self._match(path, steps, further)
        else:
            for name, is_folder in self._entries(folder, deep=False).items():
                path, fits = _join(folder, name), name == steps[0] or fnmatchcase(name, steps[0])
                if fits and is_folder and self._admits(path, steps[0]):
                    self._match(path, steps[1:])
                elif fits and not is_folder and len(steps) == 1 and self._admits(path, steps[0], True):
                    self.matched.add(path)
                    self._count()

    def _take(self, folder: str, top: str, visited: Visited) -> None:
        entries = self._entries(folder, deep=True)
        if row := by_markers(entries.__contains__):
            if folder == top:
                self.matched.add(folder)
                self.stores[folder] = row
            else:
                self.passed_over[folder] = "a Zarr store" if row is ZARR else row.name
            return
        top = top if folder in self.unmarked else folder
        files = self.folders.setdefault(top, [])
        for name, is_folder in entries.items():
            if not self._admits(path := _join(folder, name)):
                continue
            if not is_folder:
                files.append(path)
                self._count()
            elif further := self._visit(path, visited):
                self._take(path, top, further)

    def _count(self) -> None:
        self._n_files += 1
        check_limit("files", self._n_files, f"what has been listed of {self._name}")

    def _admits(self, path: str, step: str = "*", is_file: bool = False) -> bool:
        """Return whether a file or folder is listed, rather than passed over.

        A name that begins with . or _ is hidden, unless this step of the pattern asks for it.
        """
        name = path.rpartition("/")[2]
        if _HELPER.fullmatch(name):
            return name == step
        if name[0] not in "._" or step[0] == name[0]:
            return True
        if name[0] == "_" and ("=" in name or (is_file and step != "*")):
            return True
        self.passed_over[path] = "hidden"
        return False

    def _visit(self, folder: str, visited: Visited) -> Visited:
        """Return the real paths that the search has visited once it enters this folder.

        The result is empty for a link that leads in a circle, or to a folder that the search finds anyway.
        """
        visited = visited or (os.path.join(os.path.realpath(os.path.dirname(folder)), ""),)
        if folder not in self.links:
            return visited
        real = os.path.join(os.path.realpath(folder), "")
        if any(real.startswith(each) or each.startswith(real) for each in visited):
            self.passed_over[folder] = "a link that leads back to this folder's files"
            return ()
        return (*visited, real)

    def _entries(self, folder: str, *, deep: bool) -> Mapping[str, bool]:
        """Return each name in a folder, and whether it is a folder itself."""
        entries = {}
        # Any folder but the first has just been listed.
        with suppress(*[FileNotFoundError, NotADirectoryError] * (folder == self.root.path)):
            if not self.root.is_local:
                entries = self._remote_entries(folder, deep)
            else:
                for entry in list(os.scandir(folder)):
                    entries[entry.name] = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                    if entry.is_symlink():
                        self.links.add(_join(folder, entry.name))
        if records := {name for name in entries if _RECORD.fullmatch(name)} - {"_SUCCESS"}:
            self.records[folder] = records | ({"_SUCCESS"} & entries.keys())
        if _TABLE_MARKERS.isdisjoint(entries):
            self.unmarked.add(folder)
        self.marked |= {_join(folder, name) for name in _TABLE_MARKERS if entries.get(name)}
        return entries

    def _remote_entries(self, folder: str, deep: bool) -> dict[str, bool]:
        """List a remote folder. With `deep`, list and remember the whole tree below it."""
        folder = folder.rstrip("/")
        if folder in self._remote:
            return self._remote[folder]
        if not deep:
            entries = entries_of(self.root.at(folder))
            kinds = {name: info["type"] == "directory" for name, info in entries.items()}
            self.versions |= {_join(folder, n): Version.of(entries[n]) for n in kinds if not kinds[n]}
            return kinds
        self.versions |= (files := files_below(self.root.at(folder), LIMITS["files"]))
        check_limit("files", len(files), f"what has been listed of {self._name}")
        for found in files:
            path, is_folder = found.rstrip("/"), found.endswith("/")  # an empty object may stand for a folder
            if "//" in path[len(folder) :]:
                self.passed_over[path] = "its path has an empty step"
                continue
            while len(path) > len(folder):
                path, _, name = path.rpartition("/")
                if name and not self._remote.setdefault(path, {}).get(name):
                    self._remote[path][name] = is_folder
                is_folder = True
        for path in files.keys() & self._remote.keys():
            if files[path].size:
                self.passed_over[path] = "a folder has the same name"
        return self._remote.setdefault(folder, {})


def _join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if folder else name


def _split(pattern: Location) -> tuple[Location, Steps]:
    """Split a pattern into the folder in which it begins, and the rest.

    The name of an existing folder, such as run[1], is not taken as a pattern.
    """
    steps = (pattern.path.replace(os.sep, "/") if pattern.is_local else pattern.path).split("/")
    n_fixed = 0
    for step in steps[:-1]:
        if glob.has_magic(step) and not pattern.at("/".join(steps[: n_fixed + 1])).kind():
            break
        n_fixed += 1
    root = "/".join(steps[:n_fixed]) or "/" * n_fixed
    rest = [as_listed(pattern, unquote(step)) if pattern.is_on_the_web else step for step in steps[n_fixed:]]
    if pattern.is_local and root and root == os.path.splitdrive(root)[0]:  # C: alone is its working folder
        root += "/"
    return pattern.at(root), (*rest, *[""] * pattern.name.endswith(("/", os.sep)))
