"""The built-in stages of the pipeline; no stage imports another."""
