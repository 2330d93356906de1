"""Many recordings under several configs, one after another or on Dask."""
