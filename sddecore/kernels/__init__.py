"""The compiled passes over a block of trials, each beside the shared tables that it reads."""
