"""`Staging`: a hidden folder near the output, in which the output is built before it takes its name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import IO

from dkmeans.errors import DkmeansError
from dkmeans.io.locations.files import new_file
from dkmeans.io.locations.location import Location
from dkmeans.io.source import ScratchDir

BEGUN = "begun"  # libraries make missing folders anew, so a folder's presence alone proves nothing
NEW = "new"


class Staging(ABC):
    """The staging folder of one output.

    Writers build a folder at `output`, or a file with `new_output`, and `publish` puts that at `target`.
    Until then the rows may wait in drafts. Workers use `check_present`, the drafts and `output`.
    """

    def __init__(self, target: Location, overwrite: bool, folder: Location) -> None:
        self.target, self._overwrite, self._folder = target, overwrite, folder
        self.output = folder.child(NEW)

    @abstractmethod
    def create(self, *, is_folder: bool, on_cluster: bool, scratch_dir: ScratchDir) -> None:
        """Begin the output. An earlier writer to the same place that still runs will fail."""

    @abstractmethod
    def check_present(self) -> None:
        """Raise an error if this process cannot see the staging folder."""

    def draft(self, number: int) -> Location:
        """Return the location of a draft that has been written."""
        return self._folder.child(f"draft-{number}")

    def new_draft(self, number: int) -> AbstractContextManager[IO[bytes]]:
        """Open a draft for writing."""
        return new_file(self.draft(number))

    @abstractmethod
    def take_drafts(self, numbers: Sequence[int]) -> Iterator[IO[bytes]]:
        """Yield these drafts in turn, as open files, for the last time."""

    @abstractmethod
    def remove_drafts(self, numbers: Iterable[int]) -> None:
        """Free the room of drafts that are not needed any more."""

    def new_output(self) -> AbstractContextManager[IO[bytes]]:
        """Open an output that is one file for writing."""
        return new_file(self.output)

    @abstractmethod
    def publish(self) -> None:
        """Put the finished output in its place, and remove the staging folder."""

    @abstractmethod
    def discard(self) -> str:
        """Remove the staging folder, unless it has the only whole output. Return what to tell the user.

        It is safe at any time, and never raises.
        """

    @contextmanager
    def discarded_on_failure(self) -> Iterator[None]:
        """Discard the staging folder if the block raises, and let the error say what is left where."""
        try:
            yield
        except BaseException as error:
            if (note := self.discard()) and isinstance(error, DkmeansError):
                error.args = (f"{error} {note}",)
            elif note:
                error.add_note(note)
            raise

    def _not_present(self) -> DkmeansError:
        return DkmeansError(
            f"cannot write {self.target.name}: its staging folder {self._folder.name} is not there. On a "
            "cluster, write to a shared file system or an object store that every worker sees; and let "
            "only one program write to a place at a time."
        )
