"""The places where a study can run. Each gives a Pool of workers for as long as it is needed."""
