"""Independent tasks, dealt out to the ranks of one node. Which rank does one changes no bit of its result."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from hpcguga import memory

if TYPE_CHECKING:
    from hpcguga.world import World

T = TypeVar("T")


def deal_out(world: "World", tasks: Sequence[Callable[[], T]], size: int) -> list[T]:
    """The results, on all ranks. As many work as have room for `size` bytes each. Collective."""
    world.on_root(lambda: memory.require(size, "Optimising the orbitals", "Give [system] optimise_orbitals = false."))
    workers = world.crew(size)
    own = range(workers.index(world.rank), len(tasks), len(workers)) if world.rank in workers else ()
    parts = world.gathered_on_node(world.together(lambda: {n: tasks[n]() for n in own}))
    results = {n: result for part in parts for n, result in part.items()}
    return world.on_root(lambda: [results[n] for n in range(len(tasks))])
