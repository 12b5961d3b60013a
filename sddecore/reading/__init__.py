"""Checks what users hand in: tables, text files and files of data."""
