"""Recipes: one analysis over many recordings."""

from .runner import run

__all__ = ["run"]
