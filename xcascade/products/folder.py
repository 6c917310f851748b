"""A folder of results that holds the files of one run, never of two."""

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from xcascade.errors import InputError
from xcascade.io.writers.files import nearest_folder


@dataclass(frozen=True)
class Folder:
    """Where a set of files goes. Made before any work, so that a taken name is refused at once."""

    path: Path
    overwrite: bool
    # The names of the files that an earlier run left in a folder.
    earlier: Callable[[Path], Collection[str]]
    inputs: Collection[Path] = ()

    def check(self, names: Collection[str]) -> list[Path]:
        """The files that writing `names` would replace or remove, if that is allowed."""
        path = self.path
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path} exists and is no folder. Give the name of a folder.")
        home = path if path.is_dir() else nearest_folder(path)
        if not home.is_dir() or not os.access(home, os.W_OK):
            raise InputError(f"{path} cannot be written: {home} is no writable folder.")
        held = [p for p in path.iterdir() if p.name[0] != "."] if path.is_dir() else []
        if held and not self.overwrite:
            raise InputError(
                f"The folder {path} exists and is not empty. Choose another, or pass "
                "overwrite=True (--overwrite) to replace the results in it; other files stay."
            )
        ours = {*names, *(self.earlier(path) if held else ())}
        inputs = {Path(one).resolve() for one in self.inputs}
        for old in (replaced := sorted(p for p in held if p.name in ours)):
            if old.is_dir():
                raise InputError(f"{old} is a folder, and a result needs its name. Move it.")
            if old.resolve() in inputs:
                raise InputError(f"{old} is among the inputs; write somewhere else.")
        return replaced

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A hidden folder to write to. Its files arrive if the block ends without an error."""
        # Inside a folder that exists, which may be a disk of its own or the working directory.
        home = self.path if self.path.is_dir() else self.path.absolute().parent
        new = home / f".xcascade.{uuid4().hex[:8]}.partial"
        new.mkdir(parents=True)
        try:
            yield new
            names = sorted(file.name for file in new.iterdir())
            replaced = self.check(names)  # A long run may have been overtaken.
            if self.path.is_dir():
                self._exchange(replaced, [new / name for name in names], new.with_suffix(".old"))
            else:
                new.rename(self.path)
        finally:
            shutil.rmtree(new, ignore_errors=True)

    def _exchange(self, old: list[Path], new: list[Path], aside: Path) -> None:
        """All old files leave before the first new one comes, and return if any move fails."""
        aside.mkdir()
        moves = [(file, aside / file.name) for file in old]
        moves += [(file, self.path / file.name) for file in new]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.rename(target)
        except BaseException as error:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.rename(source)
            aside.rmdir()
            if isinstance(error, OSError):
                raise InputError(
                    f"{self.path} is left as it was, because {begun[-1][0].name} cannot be moved "
                    f"({error.strerror or error}). Close any program that has it open."
                ) from error
            raise
        shutil.rmtree(aside)
