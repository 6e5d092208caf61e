"""Many starts, many groups and data in shards, on local cores or on a Dask cluster."""
