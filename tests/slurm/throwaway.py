"""A SLURM that lives in a scratch folder: one node on loopback, or several in namespaces."""

import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil

from mpi_jobs import ENVIRONMENT, startup_hook

CONFIGURATION = """\
ClusterName=throwaway
SlurmctldHost={host}({address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool/%n
TmpFS={folder}/tmp/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
{nodes}
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
_ON_LOOPBACK = """\
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName={} NodeAddr=127.0.0.1 CPUs=64 RealMemory=64000"""
_ON_HOSTS = """\
SlurmdTimeout=10
MessageTimeout=5
NodeName={} CPUs=4 RealMemory=8000
NodeName={} CPUs=1 RealMemory=8000"""
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


def wait_for(condition, what="a condition", timeout=120, pause=0.2):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(pause)


def note_cores(folder):
    """The variables with which each rank notes how many CPUs its step has on its node."""
    hook = f"""
import os, pathlib
if rank := os.environ.get("PMIX_RANK"):
    pathlib.Path({str(folder)!r}, f"cores-{{rank}}").write_text(os.environ["SLURM_CPUS_ON_NODE"])
"""
    return startup_hook(folder, hook)


def noted_cores(folder):
    return [int(path.read_text()) for path in sorted(folder.glob("cores-*"))]


class Slurm:
    wait_until = staticmethod(wait_for)  # as a `Job` has it, for `freeze`

    def __init__(self, folder, hosts):
        self.folder, self.hosts = folder, hosts
        self.prefix = (folder / "enter", hosts[0]) if hosts else ()
        # Whatever points at a real SLURM must not reach the commands.
        ours = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.env = ours | ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}

    def run(self, *command, env=None, cwd=None):
        words, env = [str(word) for word in (*self.prefix, *command)], self.env | (env or {})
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
        with (self.folder / "daemons.log").open("a") as log:
            process = subprocess.Popen(
                list(map(str, command)), env=self.env, stdout=log, stderr=log
            )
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
def throwaway_slurm(folder, hosts=()):
    """`hosts` are from `make_hosts` in the same folder. The first has the controller too.

    The last is smaller than the others.
    """
    slurm, names = Slurm(folder, hosts), hosts or [socket.gethostname().partition(".")[0]]
    nodes = (
        _ON_HOSTS.format(",".join(names[:-1]), names[-1])
        if hosts
        else _ON_LOOPBACK.format(names[0])
    )
    place = {"host": names[0], "address": names[0] if hosts else "127.0.0.1", "nodes": nodes}
    ports = {"controller_port": free_port(), "node_port": free_port()}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, **place, **ports))
    for name in ("state", *(f"{kind}/{node}" for kind in ("spool", "tmp") for node in names)):
        (folder / name).mkdir(parents=True)
    key = folder / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack:
        munge = ("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
        stack.enter_context(slurm.daemon(*munge))
        wait_for((folder / "munge.sock").exists, "munged")
        stack.enter_context(slurm.daemon(*slurm.prefix, "slurmctld", "-D", "-c"))
        for name in names:
            # Killed ranks leave shared memory behind, so a node gets its own.
            node = f"mount -t tmpfs shm /dev/shm && exec slurmd -D -N {name}"
            enter = (folder / "enter", name) if hosts else ("unshare", "--mount")
            stack.enter_context(slurm.daemon(*enter, "sh", "-c", node))
        wait_for(lambda: slurm.run("sinfo", "--noheader", "--format=%T") == "idle", "the node")
        try:
            yield slurm
        finally:
            slurm.run("scancel", "--partition=test")
            wait_for(lambda: not slurm.run("squeue", "--noheader"), "the jobs to go")
