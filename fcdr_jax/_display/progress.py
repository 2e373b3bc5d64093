"""A progress bar for long work."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

_QUIET_SECONDS = 2.0
_QUIET_SECONDS_IN_A_LOG = 10.0


def _pace() -> dict[str, Any]:
    """A terminal can redraw a line; a log only grows, so it hears seldom."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return {"delay": _QUIET_SECONDS, "leave": False}
    return {"delay": _QUIET_SECONDS_IN_A_LOG, "mininterval": _QUIET_SECONDS_IN_A_LOG / 2}


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Callable[..., None]]:
    """Yield advance(count, **figures). The bar appears only once the work has taken a while."""
    if not shown or jax.process_index() > 0:
        yield lambda count, **figures: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", **_pace()) as bar:

        def advance(count: int, **figures: object) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count)

        yield advance


@contextlib.contextmanager
def elapsed_clock(label: str) -> Iterator[None]:
    """Show the time spent in one compiled call, which cannot report how far it has come."""
    from tqdm.auto import tqdm

    finished = threading.Event()
    with tqdm(bar_format=label + " {elapsed}", **_pace()) as clock:

        def tick() -> None:
            while not finished.wait(_QUIET_SECONDS / 2):
                clock.update(1)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()
