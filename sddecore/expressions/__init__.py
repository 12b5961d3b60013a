"""Parses expressions, resolves them against a model's names, and differentiates them."""
