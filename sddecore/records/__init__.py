"""The declarations of all that a trial records."""
