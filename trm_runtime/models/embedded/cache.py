"""Converted models on disk. A file there is whole, or it is not there."""

import atexit
import hashlib
import os
import shutil
import zlib
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock
from huggingface_hub import constants

_RECIPE = 1  # raised whenever a conversion would give other bytes


class Shelf:
    """One model's place in the cache. A file is named for its checksum, so that damage shows."""

    def __init__(self, name: str) -> None:
        self.folder = Path(constants.HF_ASSETS_CACHE, "trm-runtime", name.replace("/", "--"))

    @classmethod
    def of_folder(cls, source: Path) -> "Shelf":
        """Another shelf as soon as any of the folder's model files changes."""
        files = sorted(each for each in source.iterdir() if each.suffix in (".safetensors", ".json", ".jinja"))
        facts = [(str(each), each.stat().st_size, each.stat().st_mtime_ns) for each in files]
        return cls(f"{source.name}-{hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]}")

    @property
    def file(self) -> Path | None:
        return min(self.folder.glob(f"v{_RECIPE}-*.gguf"), default=None)

    def checked_file(self) -> Path | None:
        if (file := self.file) and file.name != _name_for(file):
            raise ValueError(f"the cached file {file} is damaged. Delete it, and it is made again")
        return file

    def fill(self, write: Callable[[Path], None]) -> Path:
        """Of several processes one writes, and the others take its file."""
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / "partial"
        with FileLock(self.folder / "lock"):
            if file := self.file:
                return file

            def discard(writer: int = os.getpid()) -> None:
                if os.getpid() == writer:
                    partial.unlink(missing_ok=True)

            atexit.register(discard)  # Ctrl-C ends the process without unwinding this thread
            try:
                write(partial)
                with partial.open("r+b") as written:
                    os.fsync(written.fileno())
                return partial.replace(self.folder / _name_for(partial))
            except OSError:
                require_room({self.folder: 1_000_000})  # numpy's error for a full disk does not name it
                raise
            finally:
                discard()
                atexit.unregister(discard)


def require_room(needs: dict[Path, int]) -> None:
    """Bytes by folder. Those on one disk add up."""
    places = {folder: next(each for each in (folder, *folder.parents) if each.exists()) for folder in needs}
    for place in places.values():
        needed = sum(size for other, size in needs.items() if places[other].stat().st_dev == place.stat().st_dev)
        if (free := shutil.disk_usage(place).free) < needed:
            raise OSError(
                f"the disk of {place} has too little space: {in_units(free)} are free, and {in_units(needed)} more are "
                "needed. Free some, or set HF_HOME to a folder on another disk"
            )


def in_units(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _name_for(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return f"v{_RECIPE}-{checksum:08x}.gguf"
