"""Expressions: parsed from text, resolved against a model's names, differentiated, evaluated."""
