"""Derivatives along a path, as rewrites of the equation."""
