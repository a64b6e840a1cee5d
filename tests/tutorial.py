"""The commands and the output that docs/tutorial.md shows."""

import os
import re
import subprocess

from mpi_jobs import ENVIRONMENT
from support import ROOT

_PAGE = (ROOT / "docs" / "tutorial.md").read_text()
*ON_A_LAPTOP, ON_SLURM = re.findall(r"```sh\n(.*?)```", _PAGE, re.DOTALL)
SHOWN = "".join(re.findall(r"```text\n(.*?)```", _PAGE, re.DOTALL)).splitlines()


def follow(blocks, folder):
    """As in a clone. Return what was printed."""
    for name in ("examples", "jobs"):
        (folder / name).symlink_to(ROOT / name)
    command, env = ["timeout", "200", "bash", "-ec", "".join(blocks)], os.environ | ENVIRONMENT
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=folder, env=env, text=True, check=False, **streams)
    assert done.returncode == 0, done.stdout
    return done.stdout
