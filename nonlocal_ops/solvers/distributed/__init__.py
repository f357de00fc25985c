"""One grid on a Dask cluster. Nothing here is imported until a source is a Dask array."""
