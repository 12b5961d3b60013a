"""Failures that are not the input's fault. Bad input raises `sddecore.InputError`."""


class RunError(RuntimeError):
    """The run could not finish. What it had stored is safe, and running again resumes it."""


class DamagedData(RunError):
    """A chunk of the store is missing, fails its checksum, or contradicts another."""


class OutOfMemory(RunError, MemoryError):
    """A process of the run was refused memory, or was killed in a way that suggests it."""
