"""Connected components of the pointers from each node to its closest neighbour.

Affinity is symmetric, so every chain of pointers ends in a node that points to itself, or in two
that point to each other. The smaller of those is the *root*. Each node sends a walker along its
chain, and the walkers of a component gather in the home of its root. Chains are short, since the
affinity must rise at each step. Pointers that fit one task are instead followed there.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.blockwise.messages import (
    DRIVER,
    Inbox,
    Mail,
    Message,
    Network,
    rows,
    scatter,
)

# Walkers take this many steps between two checks of whether all have arrived.
_STEPS, _MOST_CHECKS = 9, 120
_CYCLE = "the links to the closest neighbours form a cycle"


class Pointers(NamedTuple):
    """The nodes of one home, by place."""

    node: np.ndarray
    closest: np.ndarray
    size: np.ndarray
    load: np.ndarray


class Closest(NamedTuple):
    """Of the `Pointers`, all that each step of the walk needs."""

    closest: np.ndarray


class Walkers(NamedTuple):
    """The walker of `node` has come from the node `last` to the node `at`."""

    node: np.ndarray
    last: np.ndarray
    at: np.ndarray
    size: np.ndarray
    load: np.ndarray


class Arrived(NamedTuple):
    node: np.ndarray
    root: np.ndarray
    size: np.ndarray
    load: np.ndarray


class Unfinished(NamedTuple):
    walkers: np.ndarray


def pointing(number: int, pointers: Pointers) -> Iterator[Message]:
    """What the home `number` keeps, so that any algorithm can find the components."""
    yield number, pointers
    yield number, Closest(pointers.closest)


def find_roots(network: Network, start: Mail, fits_one_task: bool) -> Mail:
    """The built-in `affinity.Components`."""
    if not fits_one_task:
        return _walk_to_roots(network, start)
    gathered = network.deliver(_to_first_home, start.of(Pointers))
    return network.deliver(partial(_jump, network.tasks), gathered)


def _to_first_home(inbox: Inbox) -> Iterator[Message]:
    yield 0, inbox.all(Pointers)


def _jump(tasks: int, inbox: Inbox) -> Iterator[Message]:
    """Each round of pointer jumping halves the way to the root."""
    pointers = inbox.all(Pointers)
    node, closest, size, load = rows(pointers, np.argsort(pointers.node))
    own, ahead = np.arange(len(node)), np.searchsorted(node, closest)
    is_root = (ahead[ahead] == own) & (own <= ahead)
    ahead[is_root] = own[is_root]
    for _ in range(len(node).bit_length() + 1):
        if is_root[ahead].all():
            return scatter(node[ahead] % tasks, Arrived(node, node[ahead], size, load))
        ahead = ahead[ahead]
    raise RuntimeError(_CYCLE)


def _walk_to_roots(network: Network, start: Mail) -> Mail:
    tasks, stored = network.tasks, None
    mail = network.deliver(partial(_set_out, tasks), start.of(Pointers))
    for _ in range(_MOST_CHECKS):
        for turn in range(1, _STEPS + 1):
            mail = network.deliver(partial(_walk, tasks, turn == _STEPS), mail, start.of(Closest))
        spent, (stored, reports) = stored, network.store(mail, "roots", reports=True)
        if spent is not None:
            network.drop(spent)
        if not reports.has(Unfinished):
            return stored
        mail = stored.of(Walkers, Arrived)
    raise RuntimeError(_CYCLE)


def _set_out(tasks: int, inbox: Inbox) -> Iterator[Message]:
    node, closest, size, load = inbox.all(Pointers)
    return scatter(closest % tasks, Walkers(node, node, closest, size, load))


def _walk(tasks: int, is_checked: bool, inbox: Inbox) -> Iterator[Message]:
    if inbox.has(Arrived):
        yield inbox.number, inbox.all(Arrived)
    if inbox.has(Walkers):
        node, last, at, size, load = inbox.all(Walkers)
        ahead = inbox.all(Closest).closest[at // tasks]
        has_arrived = ahead == last
        arrived = rows(Arrived(node, np.minimum(at, last), size, load), has_arrived)
        walking = rows(Walkers(node, at, ahead, size, load), ~has_arrived)
        yield from scatter(arrived.root % tasks, arrived)
        yield from scatter(walking.at % tasks, walking)
        if is_checked and len(walking.node):
            yield DRIVER, Unfinished(np.array([len(walking.node)]))
