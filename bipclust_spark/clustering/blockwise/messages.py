"""Messages between tasks, and the network that carries them.

The body of a message is a named tuple of one-dimensional arrays, and its class is its *kind*.
"""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

Body = TypeVar("Body", bound=tuple[Any, ...])
Message = tuple[int, tuple[Any, ...]]  # The receiver and the body.

DRIVER = -1
# For each array: its type, its length, and the number of its planes, or 0 if it is stored whole.
_HEADER = struct.Struct("<3sqB")


class Letter(NamedTuple):
    """A message as it travels."""

    kind: str
    to: int
    sender: int
    body: bytes


def letters(sender: int, messages: Iterable[Message]) -> list[Letter]:
    return [Letter(type(body).__name__, int(to), sender, _encode(body)) for to, body in messages]


def _encode(body: Sequence[np.ndarray]) -> bytes:
    """Whole numbers that are not negative take as few bytes as their largest needs.

    They are stored in *planes*: all their lowest bytes, then all the next. Those compress better.
    """
    parts = []
    for array in body:
        stored, planes = array, 0
        if array.dtype.kind == "i" and len(array) and array.min() >= 0:
            planes = max(-(-int(array.max()).bit_length() // 8), 1)
            stored = _planes_of(array.astype(_unsigned(planes)))[:planes]
        parts += [_HEADER.pack(array.dtype.str.encode(), len(array), planes), stored.tobytes()]
    return b"".join(parts)


def _decode(kind: type[Body], data: bytes) -> Body:
    arrays, at = [], 0
    while at < len(data):
        own, length, planes = _HEADER.unpack_from(data, at)
        at += _HEADER.size
        if planes:
            array = np.zeros(length, _unsigned(planes))
            for plane in _planes_of(array)[:planes]:
                plane[:], at = np.frombuffer(data, np.uint8, length, at), at + length
        else:
            array = np.frombuffer(data, own.decode(), length, at)
            at += array.nbytes
        arrays.append(array.astype(own.decode()))
    return kind(*arrays)


def _unsigned(planes: int) -> str:
    """The narrowest type of at least this many bytes, with the lowest first."""
    return f"<u{1 << (planes - 1).bit_length()}"


def _planes_of(array: np.ndarray) -> np.ndarray:
    """A view with a row for each byte of the type."""
    return array.view(np.uint8).reshape(len(array), -1).T


class Inbox:
    """What the task `number` received. The order of arrival changes nothing."""

    def __init__(self, number: int, received: Iterable[Letter]) -> None:
        self.number = number
        self._letters: dict[str, list[Letter]] = defaultdict(list)
        for letter in sorted(received, key=lambda letter: letter.sender):
            self._letters[letter.kind].append(letter)

    def has(self, kind: type) -> bool:
        return bool(self._letters.get(kind.__name__))

    def each(self, kind: type[Body]) -> dict[int, Body]:
        """The body from each sender, in their order."""
        return {one.sender: _decode(kind, one.body) for one in self._letters[kind.__name__]}

    def all(self, kind: type[Body]) -> Body:
        """The bodies of this kind, of which there must be one at least, joined end to end."""
        bodies = [_decode(kind, one.body) for one in self._letters[kind.__name__]]
        return bodies[0] if len(bodies) == 1 else joined(bodies)


def joined(bodies: Sequence[Body]) -> Body:
    return type(bodies[0])(*map(np.concatenate, zip(*bodies, strict=True)))


def rows(body: Body, chosen: np.ndarray | slice) -> Body:
    """Some rows of a body whose arrays are the columns of one table."""
    if isinstance(chosen, np.ndarray) and chosen.dtype == bool:
        chosen = np.flatnonzero(chosen)  # NumPy is slow to apply an irregular mask.
    return type(body)(*(column[chosen] for column in body))


def groups(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of these small numbers, and the places at which it occurs."""
    narrow = numbers.astype(np.min_scalar_type(numbers.max(initial=0)))  # That allows a radix sort.
    order, counts = np.argsort(narrow, kind="stable"), np.bincount(numbers)
    for number, end in enumerate(np.cumsum(counts).tolist()):
        if counts[number]:
            yield number, order[end - counts[number] : end]


def scatter(receivers: np.ndarray, table: tuple[Any, ...]) -> Iterator[Message]:
    """Send each row of `table` to its receiver."""
    return ((to, rows(table, chosen)) for to, chosen in groups(receivers))


Task = Callable[[Inbox], Iterable[Message]]


class Mail(Protocol):
    """Messages that were sent, or that will be once they are needed."""

    def of(self, *kinds: type) -> Mail:
        """Those of these kinds."""


class Network(Protocol):
    """Runs `tasks` numbered tasks, such as on Spark."""

    @property
    def tasks(self) -> int: ...

    def deliver(self, task: Task, *mail: Any) -> Any:
        """The `Mail` that `task` sends for each inbox. To use it twice, store it."""

    def store(self, mail: Any, name: str, *, reports: bool = False) -> tuple[Any, Inbox]:
        """Compute `mail` once. With `reports`, also collect what it has for the `DRIVER`."""

    def drop(self, mail: Any) -> None:
        """Free stored mail."""

    def remember(self, name: str, kind: type[Body], compute: Callable[[], Body]) -> Body:
        """The result of a long computation on the driver, which a resumed run need not repeat."""
