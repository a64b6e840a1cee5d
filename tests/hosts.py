"""Several hosts on one machine: network namespaces on a bridge, with no way out."""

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
