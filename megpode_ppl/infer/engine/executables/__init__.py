"""Where compiled code is kept: on disk, and in the memory mappings of the process."""
