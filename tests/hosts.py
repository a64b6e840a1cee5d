"""Several hosts on one machine: network namespaces on a bridge, with no way out."""

import json
import secrets
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import psutil

# Runs a command on a host: in its network namespace, with its name and a /dev/shm of its own.
# `ip netns exec` would hide /sys/fs/cgroup, which slurmd looks for.
_ENTER = """\
#!/bin/sh
exec nsenter "--net=/run/netns/$1" unshare --mount --uts sh -c 'hostname "$1" &&
    mount --bind "$0" /etc/hosts && mount -t tmpfs shm /dev/shm && shift && exec "$@"' \\
    "$(dirname "$0")/hosts" "$@"
"""
_SSH = """\
#!/bin/sh
host=$1 && shift && exec "$(dirname "$0")/enter" "$host" sh -c "$*"
"""


def ip(*words):
    return subprocess.check_output(["ip", *words], text=True, stderr=subprocess.STDOUT)


def over_tcp(folder):
    """The flags with which Open MPI 5 starts ranks on the hosts of `make_hosts`."""
    ssh = ("--prtemca", "plm", "ssh", "--prtemca", "plm_ssh_agent", folder / "remote")
    return *ssh, "--bind-to", "none", "--mca", "pml", "ob1", "--mca", "btl", "tcp,self"


def one_rank_each(hosts, folder):
    """The options of a `Job` with a rank on each of these hosts."""
    flags = ("--host", ",".join(hosts), *over_tcp(folder))
    return {"launcher_flags": flags, "prefix": (folder / "enter", hosts[0])}


def shape_link(hosts, i, megabits):
    """Limit a host's link in both directions. Its queues hold 20 ms, and at least 256 kB."""
    switch, rate = hosts[0].removesuffix("h0") + "switch", megabits * 125_000
    limit = ("tbf", "rate", f"{megabits}mbit", "burst", max(rate // 1000, 1 << 14))
    limit += ("limit", max(rate // 50, 1 << 18))
    for place, device in ((hosts[i], "eth0"), (switch, f"port{i}")):
        words = ("tc", "-n", place, "qdisc", "replace", "dev", device, "root", *limit)
        subprocess.check_output(list(map(str, words)))


def bytes_through(host):
    """All that has passed a host's link, in both directions."""
    counts = json.loads(ip("-json", "-stats", "-n", host, "link", "show", "eth0"))[0]["stats64"]
    return counts["rx"]["bytes"] + counts["tx"]["bytes"]


def can_make_hosts():
    try:
        with _namespace(f"wgc{secrets.token_hex(4)}"):
            return True
    except (OSError, subprocess.CalledProcessError):
        return False


@contextmanager
def _namespace(name):
    ip("netns", "add", name)
    try:
        ip("-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        for pid in ip("netns", "pids", name).split():
            with suppress(psutil.NoSuchProcess):
                psutil.Process(int(pid)).kill()
        ip("netns", "delete", name)


@contextmanager
def make_hosts(count, folder):
    """The hosts' names, and a function that pulls a host's cable at the switch.

    The folder gets the programs `enter HOST COMMAND...` and `remote`, which acts as ssh.
    """
    for name, script in (("enter", _ENTER), ("remote", _SSH)):
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    prefix = f"wgc{secrets.token_hex(4)}"
    with ExitStack() as stack:
        switch = stack.enter_context(_namespace(f"{prefix}switch"))
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        hosts = [stack.enter_context(_namespace(f"{prefix}h{i}")) for i in range(count)]
        for i, host in enumerate(hosts):
            cable = ("type", "veth", "peer", "name", "eth0", "netns", host)
            ip("-n", switch, "link", "add", f"port{i}", "up", "master", "bridge0", *cable)
            ip("-n", host, "address", "add", f"10.77.0.{i + 1}/24", "dev", "eth0")
            ip("-n", host, "link", "set", "eth0", "up")
        names = "".join(f"10.77.0.{i + 1} {host}\n" for i, host in enumerate(hosts))
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        yield hosts, lambda i: ip("-n", switch, "link", "set", f"port{i}", "nomaster")
