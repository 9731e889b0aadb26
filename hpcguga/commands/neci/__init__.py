"""Turning an input of NECI into a config. Every keyword is translated, dropped by name, or refused by name."""

from hpcguga.commands.neci.reading import is_input
from hpcguga.commands.neci.translation import translate

__all__ = ["is_input", "translate"]
