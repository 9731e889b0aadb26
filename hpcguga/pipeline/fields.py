"""The fields that stages put into result.json."""

import math
from typing import Any

from hpcguga.pipeline.products import Pipeline
from hpcguga.pipeline.stage import Stage

# The fields of result.json, and of a state in it, that no stage may report.
_OWN_FIELDS = ("format", "version", "status", "stop_reason", "failure", "states")
_OWN_STATE_FIELDS = ("name", "steps")


def fields_of(stage: Stage, state: str | None) -> dict[str, Any]:
    """What it puts into a state's entry of result.json, or at the top."""
    return {**(stage.summary() if state is None else stage.report(state))}


def field_taken(pipeline: Pipeline, stage: Stage) -> str | None:
    """The complaint, if the stage now reports a field that is another's."""
    for state in (*pipeline.schedule.clocks, None):
        owners = dict.fromkeys(_OWN_FIELDS if state is None else _OWN_STATE_FIELDS, "the run")
        for other in pipeline.stages:
            owners |= {} if other is stage else dict.fromkeys(fields_of(other, state), f"stage '{other.name}'")
        if taken := sorted(fields_of(stage, state).keys() & owners.keys() - {"timing"}):
            hook = "summary" if state is None else "report"
            return f"has '{taken[0]}' in its `{hook}`, which is a field of {owners[taken[0]]}. Rename it."
    return None


def plain(value: Any) -> Any:
    """In JSON's types, with null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
