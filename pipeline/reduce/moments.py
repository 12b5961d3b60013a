"""Means and variances that can be merged, as the estimates use them."""

from sddecore.engine import Moments

__all__ = ["Moments"]
