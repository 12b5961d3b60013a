"""Failures that are not the input's fault. Bad input raises `sddecore.InputError`."""


class RunError(RuntimeError):
    """A run could not finish, although its input was right.

    For example, the disk was full, the workers were lost, or a tolerance could not be met. The
    trials that were stored are safe, and the same call continues from them.

    Example:
        ```python
        try:
            tree = pipeline.open("out.zarr").load()
        except pipeline.RunError as error:
            print(f"The store is damaged: {error}")
        ```
    """


class DamagedData(RunError):
    """A chunk of the store is missing, fails its checksum, or contradicts another."""


class OutOfMemory(RunError, MemoryError):
    """A process of the run was refused memory, or was killed in a way that suggests it."""
