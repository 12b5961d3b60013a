"""The zarr store: its files, its layout, and the order of writes that keeps it sound."""
