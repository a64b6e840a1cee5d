"""Opening an HDF5 file that is only read."""

from pathlib import Path
from typing import Any

import h5py


def open_read_only(path: Path) -> Any:
    """Open an HDF5 file without the lock that HDF5 takes even to read, which fails on NFS.

    If this process has the file open already, HDF5 insists on the locking that it was opened with.
    """
    for locking in (False, None, True):
        try:
            file = h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
        else:
            break
    else:
        file = h5py.File(path, "r", locking="best-effort")
    if file.mode == "r+":  # what its writer still holds would be missing from a map
        file.flush()
    return file
