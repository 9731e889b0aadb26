"""Spin-adapted FCIQMC."""
