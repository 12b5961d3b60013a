"""The places where a study can run. Each gives a dask Client for as long as it is needed."""
