"""Make a file or a folder appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".fcdr-*.partial"  # matches what a crash can leave behind


def make_durable(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    is_folder = path.is_dir()
    # Windows and some network file systems cannot flush a folder.
    with contextlib.suppress(OSError) if is_folder else contextlib.nullcontext():
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def atomically(path: Path, *, is_scratch: bool = False) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` only once it is whole.

    A scratch file is not flushed. Nor is it written through a link, since its folder may be shared.
    """
    target = path if is_scratch else path.resolve()
    partial = target.with_name(f".fcdr-{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        if not is_scratch:
            make_durable(partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)
