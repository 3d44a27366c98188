"""UVH5, through h5py."""
