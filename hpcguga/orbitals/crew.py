"""Independent tasks, dealt out to the ranks of one node. Which rank does one changes no bit of its result."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from hpcguga import memory

if TYPE_CHECKING:
    from hpcguga.world import World

T = TypeVar("T")


def deal_out(world: "World", tasks: Sequence[Callable[[], T]], size: int) -> list[T]:
    """The results, on all ranks. As many work as have room for `size` bytes each. Collective."""

    def count_workers() -> int:
        memory.require(size, "Optimising the orbitals", "Give [system] optimise_orbitals = false.")
        return max(1, min(world.node.size, memory.available_bytes() // size))

    workers = world.on_root(count_workers)
    on_first_node = world.node.bcast(world.rank) == 0  # other nodes may have other processors, which round otherwise
    own = range(world.node.rank, len(tasks), workers) if on_first_node and world.node.rank < workers else ()
    parts = world.comm.allgather(world.together(lambda: {n: tasks[n]() for n in own}))
    results = {n: result for part in parts for n, result in part.items()}
    return [results[n] for n in range(len(tasks))]
