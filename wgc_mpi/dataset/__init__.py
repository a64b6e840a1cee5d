"""Input readers, HDF5 shards and the manifest that describes them."""
