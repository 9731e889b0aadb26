"""The tests; `tests.oracle` is the brute-force judge of matrix elements."""
