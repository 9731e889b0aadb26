"""The checkpoint container: a tree of values in one HDF5 file. It knows nothing of what the values mean.

A *tree* is a nested dict with any text as keys. A leaf is a JSON value (None, bool, int of any size, float, str, or a
list of these), a numeric NumPy array, or `rows.Rows`: this rank's part of a distributed table of 64-bit integers.
docs/output.md describes the files and their format.
"""
