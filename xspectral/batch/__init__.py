"""Recipes: one analysis over many recordings."""
