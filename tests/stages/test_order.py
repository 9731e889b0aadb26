"""The built-in stages form no cycle, and one of them writes the schedule."""

import inspect
import re

from hpcguga.api import default_stages

OF_THE_RUN = {"options", "saved", "inherited", "world", "run", "requests", "differences", "directory", "given"}
OF_THE_RUN |= {"schedule", "sums", "statistics", "log", "trial_options", "rdm_options", "set_up_notebook", "config"}
OF_THE_RUN |= {"carried"}
# The only exceptions, with their reasons. No stage needs a product of a later one.
OTHER_WRITERS = {"system": "it enrols the states, which must have clocks before anything else can be set up"}
WRITES = re.compile(r"\.(enrol|end|begin_sampling|begin_epoch)\(|(clock|schedule)\w*(\[\w+\])?\.\w+ [-+]?= ")


def needs(stage):
    hooks = (inspect.signature(hook).parameters.values() for hook in (stage.__init__, stage.connect))
    return {p.name for parameters in hooks for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD} - {"self"}


def test_no_stage_needs_a_product_of_a_later_one():
    earlier = set(OF_THE_RUN)
    for stage in default_stages():
        assert needs(stage) and needs(stage) <= earlier, stage.name
        earlier |= set(stage.provides)


def test_the_controller_alone_writes_the_schedule():
    writers = {stage.name for stage in default_stages() if WRITES.search(inspect.getsource(inspect.getmodule(stage)))}
    assert writers == {"stopping", *OTHER_WRITERS}
