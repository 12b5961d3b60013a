"""The tasks that run on dask, and the driver that orders them."""
