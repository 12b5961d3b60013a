"""Turns Python functions into expressions, by calling them with stand-ins for t and x."""
