"""A SLURM of one node on loopback, which lives in a scratch folder."""

import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil

from mpi_jobs import ENVIRONMENT

CONFIGURATION = """\
ClusterName=throwaway
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=64 RealMemory=64000
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


def wait_for(condition, what, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        # Whatever points at a real SLURM must not reach the commands.
        ours = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.env = ours | ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}

    def run(self, *command, env=None, cwd=None):
        words, env = [str(word) for word in command], self.env | (env or {})
        return subprocess.check_output(words, env=env, cwd=cwd, text=True, timeout=60).strip()

    def show(self, job, field):
        """The field of a job, for each task if it is an array."""
        return re.findall(rf"\b{field}=(\S+)", self.run("scontrol", "show", "job", job))

    def wait(self, job, timeout=180):
        """The exit status of each task, once all have ended."""
        wait_for(lambda: set(self.show(job, "JobState")) <= set(ENDED), f"job {job}", timeout)
        codes = (code.split(":") for code in self.show(job, "ExitCode"))
        return [int(status) or -int(signal) for status, signal in codes]

    def ranks(self, job):
        """The Python processes of a job, by rank."""
        found = {}
        for line in self.run("scontrol", "listpids", job).splitlines()[1:]:
            with suppress(psutil.Error):
                process = psutil.Process(int(line.split()[0]))
                if rank := process.environ().get("PMIX_RANK", process.environ().get("PMI_RANK")):
                    found[int(rank)] = process
        return found

    @contextmanager
    def daemon(self, *command):
        with (self.folder / f"{command[0]}.log").open("w") as log:
            process = subprocess.Popen(command, env=self.env, stdout=log, stderr=log)
        try:
            yield
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def throwaway_slurm(folder):
    slurm, host = Slurm(folder), socket.gethostname().partition(".")[0]
    ports = {"controller_port": free_port(), "node_port": free_port()}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, **ports))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    key = folder / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack:
        munge = ("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
        stack.enter_context(slurm.daemon(*munge))
        wait_for((folder / "munge.sock").exists, "munged")
        stack.enter_context(slurm.daemon("slurmctld", "-D", "-c"))
        # Killed ranks leave shared memory behind, so the node gets its own.
        node = f"mount -t tmpfs shm /dev/shm && exec slurmd -D -N {host}"
        stack.enter_context(slurm.daemon("unshare", "--mount", "sh", "-c", node))
        wait_for(lambda: slurm.run("sinfo", "--noheader", "--format=%T") == "idle", "the node")
        try:
            yield slurm
        finally:
            slurm.run("scancel", "--partition=test")
            wait_for(lambda: not slurm.run("squeue", "--noheader"), "the jobs to go")
