"""Multilevel estimates: what the levels' trials say, and which trials to draw next.

Level l takes 2^l steps, and also half as many on the same Wiener path. Nothing here touches a
store or a clock. Arrays over levels begin with level 1. A target is one payoff at one point of a
sweep.
"""
