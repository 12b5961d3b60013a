"""From stored trials to the summary: dask tasks over blocks of trials, merged in a fixed order."""
