"""The model: its checked form, and the ways to build one."""
