"""Internal. CSFs and matrix elements between them: no MPI and no files."""
