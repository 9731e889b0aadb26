"""A stage for `gpu_benchmark`: the cost of a step, the memory on the card, and each kernel's share of the time."""

import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcguga.plugin import Stage, integer, option
from hpcguga.population.population import Population

PROFILED = 4  # the last steps, in which the host waits for every kernel


class Meter(Stage):
    """For a run of one state that ends at `max_steps`."""

    name = "meter"

    @dataclass(frozen=True)
    class Options:
        steps: int = option(64, integer(1), "That are timed, before the profiled ones.", changes_walk=False)

    def __init__(self, options: Any, population: Population) -> None:
        self._population, self._timed, (self._name,) = population, options.steps, population.states
        self._device: Any = getattr(population, "device", None)
        self._start, self._found = np.zeros(2), dict[str, Any]()
        self._seconds: dict[str, float] = defaultdict(float)

    def update(self) -> None:
        population, control = self._population, self._population.controls[self._name]
        left = (population.run.max_steps or 0) - population.schedule.clocks[self._name].steps
        now = np.array([time.perf_counter(), control.walker_steps])
        if left == PROFILED + self._timed:
            self._start = now
        elif left == PROFILED:
            seconds, walker_steps = now - self._start
            self._found = {"cost": 1e9 * seconds / walker_steps, "step_seconds": seconds / self._timed}
            if self._device:
                self._found |= {"device": self._device.name, "walkers": sum(control.populations)}
                self._found |= {"peak_bytes": self._device.peak, "shared_bytes": self._shared_bytes()}
                self._profile()

    def _model(self) -> Any:
        return self._population.stores[self._name][0].replica.model  # type: ignore[attr-defined]

    def _shared_bytes(self) -> int:
        """Of the integrals and the trial function, which do not grow with the walkers."""
        from hpcguga.gpu.signatures import leaves

        model = self._model()
        return sum(getattr(leaf, "nbytes", 0) for leaf in leaves((model.tables, model.heat_bath, model.leading)))

    def _profile(self) -> None:
        names, run = {id(code): name for name, code in self._model().program.kernels.items()}, self._device.run

        def timed(kernel: Any, *given: Any) -> None:
            self._device.wait()
            start = time.perf_counter()
            run(kernel, *given)
            self._device.wait()
            self._seconds[names[id(kernel)]] += (time.perf_counter() - start) / PROFILED

        self._device.run = timed

    def summary(self) -> dict[str, Any]:
        return {"meter": self._found | {"kernel_seconds": dict(self._seconds)}}
