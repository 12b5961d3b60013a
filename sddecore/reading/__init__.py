"""Checks on what users hand in: tables, text files and CSV."""
