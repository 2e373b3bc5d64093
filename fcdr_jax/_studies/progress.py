"""A progress bar for long work."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Callable[..., None]]:
    """Yield advance(count, **figures). The bar appears only once the work has taken a while."""
    if not shown or jax.process_index() > 0:
        yield lambda count, **figures: None
        return
    from tqdm.auto import tqdm  # noqa: PLC0415

    with tqdm(total=total, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False) as bar:

        def advance(count: int, **figures: Any) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count)

        yield advance
