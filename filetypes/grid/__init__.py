"""The grid file: linear scales and a paged directory, in which many cells share a bucket."""
