"""The machinery that drives the stages; it knows no particular one."""
