"""What a store needs of the file system: durable writes, a lock, and distinct names."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..._results.atomic import make_durable


def make_all_durable(files: Iterable[Path], top: Path) -> None:
    """Flush files, and the folders that lead to them from `top`."""
    files = list(files)
    folders = {folder for file in files for folder in file.parents if folder.is_relative_to(top)}
    for path in (*files, *folders):
        make_durable(path)


def ignores_case(folder: Path) -> bool:
    """Ask the file system, about a folder of ours whose name has small letters."""
    return folder.with_name(folder.name.upper()).exists()


@contextlib.contextmanager
def only_writer(store: Path) -> Iterator[None]:
    """Lock the store's description, which is never replaced. The lock dies with its process."""
    description = store / "zarr.json"
    # NFS gives this lock only on a file that is open for writing.
    with description.open("r+b" if os.access(description, os.W_OK) else "rb") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another sweep is writing to {store}; wait for it to end, or choose another path"
            ) from None
        except (ImportError, OSError):
            message = f"{store} cannot be locked here, so start no second sweep on it"
            warnings.warn(message, stacklevel=1)
        yield
