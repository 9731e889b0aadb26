"""What a stage of your own is written with. docs/extending.md describes the hooks and the products."""

from hpcguga.checkpoint.rows import Rows
from hpcguga.contract import check_stage
from hpcguga.options import choice, flag, integer, number, option, text
from hpcguga.pipeline.stage import Stage

__all__ = ["Rows", "Stage", "check_stage", "choice", "flag", "integer", "number", "option", "text"]
