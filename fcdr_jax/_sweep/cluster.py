"""Exchanges between the processes of a sweep, which all stop if one of them does.

Each exchange starts with a roll call, whose shape is always the same. A process that fails answers
the next one with its error, so the others never wait for it in an exchange of another shape.
"""

import contextlib
import contextvars
import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from .._jax import processes
from .._jax.shapes import PyTree

_ANSWER_BYTES = 400
_FAILED = "!"
_is_together = contextvars.ContextVar("is_together", default=False)


class StoppedError(OSError):
    """The sweep cannot go on, and every process that is left knows it."""


class LostError(StoppedError):
    """Another process has died, so JAX cannot shut down in an orderly way."""


def is_first() -> bool:
    return jax.process_index() == 0


@contextlib.contextmanager
def _in_contact() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not processes.is_network_error(error):
            raise
        raise LostError(
            "lost contact with another process, which has probably died; see its output, and "
            f"start them all again (a store resumes). The network said: {str(error)[:200]}"
        ) from error


def _roll_call(answer: str) -> list[str]:
    own = answer.encode(errors="replace")[:_ANSWER_BYTES].ljust(_ANSWER_BYTES)
    with _in_contact():
        rows = processes.gathered(np.frombuffer(own, np.uint8))
    return [row.tobytes().decode(errors="ignore").rstrip() for row in rows]


def _answers(step: str, own: str = "") -> list[str]:
    """Return what each process says at this step."""
    answers = _roll_call(f"{step}={own}")
    for process, answer in enumerate(answers):
        if answer.startswith(_FAILED):
            raise StoppedError(f"process {process} failed: {answer.removeprefix(_FAILED)}")
    if len({answer.partition("=")[0] for answer in answers}) > 1:
        raise StoppedError("the processes are out of step; start each with the same arguments")
    return [answer.partition("=")[2] for answer in answers]


def agree(subject: str, description: str) -> None:
    """Stop unless every process describes the subject alike."""
    if jax.process_count() == 1:
        return
    digests = _answers(subject, hashlib.sha256(description.encode()).hexdigest())
    for process, digest in enumerate(digests):
        if digest != digests[0]:
            raise StoppedError(
                f"processes 0 and {process} do not run the same sweep: they differ in {subject}. "
                "Give them the same files, arguments and versions"
            )


def wait_for_all(step: str) -> None:
    if jax.process_count() > 1:
        _answers(step)


def least(count: int) -> int:
    return count if jax.process_count() == 1 else min(map(int, _answers("least", str(count))))


def from_process(source: int, tree: PyTree) -> PyTree:
    """Return the arrays of one process. Each gives arrays of the same shapes and types."""
    if jax.process_count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = list(map(np.asarray, leaves))
    agree("the shapes of their results", repr([(leaf.shape, leaf.dtype) for leaf in leaves]))
    # A broadcast is a sum with zeros, which would change some floats and cannot take every type.
    content = b"".join(leaf.tobytes() for leaf in leaves)
    words = np.frombuffer(content + bytes(4 - len(content) % 4), np.uint32)
    with _in_contact():
        words = processes.summed(words if jax.process_index() == source else np.zeros_like(words))
    offsets = np.cumsum([0, *(leaf.nbytes for leaf in leaves)])
    received = [
        np.frombuffer(words, leaf.dtype, leaf.size, offset).reshape(leaf.shape).copy()
        for leaf, offset in zip(leaves, offsets, strict=False)
    ]
    return jax.tree.unflatten(structure, received)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Tell the other processes of an error in this block, and hear of theirs."""
    if jax.process_count() == 1 or _is_together.get():
        yield
        return
    outside = _is_together.set(True)
    with processes.ended_by_sigterm():
        try:
            yield
        except StoppedError:
            raise
        except Exception as error:
            with contextlib.suppress(LostError):
                _roll_call(f"{_FAILED}{str(error) or type(error).__name__}")
            raise
        else:
            wait_for_all("end")
        finally:
            _is_together.reset(outside)
