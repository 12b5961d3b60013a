"""Turns Python that computes with `Value`s into machine code that works on LANES trials at once."""
