"""Hosts made of Linux namespaces, with a Slurm of their own.

Everything lives inside one outer namespace that has no way out of this machine, resolves names from a file alone, and
takes all its processes and mounts with it when it ends. Slurm is unpacked into a cache folder and is not installed, so
no `sbatch` is left on anybody's PATH.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from trials.chain import call, wait_until

NODES = ("node1", "node2", "node3")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(("login", *NODES), 10)}
PACKAGES = ("slurmctld", "slurmd", "slurm-client", "slurm-wlm-basic-plugins", "munge", "bindfs", "iproute2")
UNSHARE = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]
_INSIDE = "ARGOMLE_TRIAL_SLURM"

_SLURM_CONF = """\
ClusterName=trial
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket={state}/munge.socket,cred_expire=10
PluginDir={libraries}/slurm-wlm
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/local/spool
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/local/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout={timeout}
ReturnToService=2
KillWait=10
MpiDefault=pmi2
MailProg=/bin/true
MinJobAge=7200
NodeName={nodes} CPUs=2 RealMemory=4096
PartitionName=trial Nodes=ALL Default=YES
"""

# The first process of a host. $1 is its name, $2 its address, $3 the trial's folder, $4 how long it trusts a lookup.
_BOOT = """
hostname "$1"
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /dev/shm
mount --bind "$3/disks/$1" "$3/local"
[ "$4" = 0 ] || bindfs --no-allow-other -o "negative_timeout=$4,entry_timeout=0,attr_timeout=0" "$3/served" "$3/mounted"
until ip link set eth0 up 2>/dev/null; do sleep 0.05; done
ip link set lo up
ip address add "$2/24" dev eth0
slurmd-wlm -D -c -d "$(command -v slurmstepd-wlm)" &
wait
"""


class Unavailable(Exception):
    """This machine cannot hold the trial."""


def enter():
    """Start this script again as the host `login`, unless it is that already."""
    if _INSIDE in os.environ:
        return
    if sys.platform != "linux" or os.geteuid():
        raise Unavailable("it needs root on Linux, to make namespaces")
    root = _unpack_slurm()
    libraries = [root / base / sysconfig.get_config_var("MULTIARCH") for base in ("usr/lib", "lib")]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env[_INSIDE] = str(libraries[0])
    env["LD_LIBRARY_PATH"] = ":".join(map(str, [*libraries, libraries[0] / "slurm-wlm"]))
    env["PATH"] = f"{root}/usr/bin:{root}/usr/sbin:{root}/bin:{root}/sbin:{env['PATH']}:/usr/sbin:/sbin"
    probe = "ip link add lan type bridge && ip link add cable type veth peer name eth0 && mount -t sysfs sysfs /sys"
    _need("make namespaces", *UNSHARE, "sh", "-c", f"{probe} && mount --bind /etc/hosts /etc/hosts", env=env)
    _need("run Slurm", *UNSHARE, "slurmd-wlm", "-V", env=env)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="argomle-trial-", ignore_cleanup_errors=True) as state:
        env["SLURM_CONF"] = f"{state}/slurm.conf"
        with subprocess.Popen([*UNSHARE, sys.executable, *sys.argv], env=env, stdin=subprocess.DEVNULL) as inner:
            try:
                sys.exit(inner.wait())
            except KeyboardInterrupt:
                inner.kill()
                time.sleep(2)  # for the kernel to end the hosts, before their folders go
                sys.exit(f"{_logs(Path(state))}\nThe trial was interrupted.")


def _need(what, *command, **options):
    try:
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=300, **options)
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
        raise Unavailable(f"it cannot {what} ({said or error})") from None


def _unpack_slurm():
    """Debian's packages, with those that they need and this machine lacks."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "argomle-trial" / "slurm"
    stamp = root / "+".join(PACKAGES)
    if not stamp.exists():
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir(parents=True)
        with tempfile.TemporaryDirectory() as archives:
            Path(archives, "partial").mkdir()
            options = ["--download-only", "--no-install-recommends", "-y", "-o", f"Dir::Cache::archives={archives}"]
            _need("list Debian's packages", "apt-get", "update")
            _need("download Slurm", "apt-get", "install", "--reinstall", *options, *PACKAGES)
            for package in Path(archives).glob("*.deb"):
                _need("unpack Slurm", "dpkg", "--extract", package, root)
        stamp.touch()
    return root


class Cluster:
    """The nodes and their Slurm, seen from `login`. `shared` is a folder that all of them have."""

    def __init__(self, node_timeout):
        self.state, self._nodes, self._boots = Path(os.environ["SLURM_CONF"]).parent, {}, 0
        self.shared, self.local = self.state / "shared", self.state / "local"
        self.served, self.mounted = self.state / "served", self.state / "mounted"
        self.state.chmod(0o755)
        for folder in (self.shared, self.local, self.served, self.mounted, self.state / "controller"):
            folder.mkdir()
        for name in ADDRESSES:
            for folder in ("tmp", "cache", "spool"):
                (self.disk(name) / folder).mkdir(parents=True)
        hosts = "".join(f"{address} {name}\n" for name, address in {"localhost": "127.0.0.1", **ADDRESSES}.items())
        for name, text in {"hosts": hosts, "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n"}.items():
            (self.state / name).write_text(text)
            call("mount", "--bind", self.state / name, f"/etc/{name}")
        call("mount", "--bind", self.disk("login"), self.local)
        call("mount", "-t", "sysfs", "sysfs", "/sys")
        call("hostname", "login")
        for line in ("link set lo up", "link add lan type bridge", "link set lan up"):
            call("ip", *line.split())
        call("ip", "link", "set", "lan", "address", "02:00:00:00:00:10")  # or it would change as nodes come and go
        call("ip", "address", "add", f"{ADDRESSES['login']}/24", "dev", "lan")
        # Jobs inherit these, and on each host they lead to that host's own disk.
        os.environ.update(TMPDIR=str(self.local / "tmp"), NUMBA_CACHE_DIR=str(self.local / "cache"))
        # With UCX, the mpich wheel's address now and then reaches Slurm's PMI-2 garbled, and MPI does not start.
        os.environ.update(MPIR_CVAR_CH4_NETMOD="ofi", FI_PROVIDER="tcp", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        try:
            self._start_slurm(node_timeout)
        except SystemExit as error:  # argomle has had no part in it so far
            raise Unavailable(f"Slurm does not start here:\n{error}\n{self.logs()}") from None

    def _start_slurm(self, timeout):
        state = self.state
        conf = _SLURM_CONF.format(state=state, libraries=os.environ[_INSIDE], nodes=",".join(NODES), timeout=timeout)
        (state / "slurm.conf").write_text(conf)
        (state / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (state / "munge.key").write_bytes(os.urandom(128))
        (state / "munge.key").chmod(0o600)
        places = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        self._start("munged", "munged", "-F", "-f", *(f"--{key}={state}/munge.{end}" for key, end in places.items()))
        wait_until((state / "munge.socket").exists, 60, "munged", 0.05)
        self._start("slurmctld", "slurmctld-wlm", "-D")
        for name in NODES:
            self.boot(name)
        self.wait_until_idle()

    def _start(self, log, *command):
        with (self.state / f"{log}.log").open("a") as file:
            return subprocess.Popen([str(word) for word in command], stdout=file, stderr=file)

    def disk(self, name):
        return self.state / "disks" / name

    def boot(self, name, stale_seconds=0):
        """With `stale_seconds`, the host has `served` at `mounted`, and remembers so long that a file was absent."""
        self._boots += 1
        host = self._start(name, *UNSHARE, "sh", "-ec", _BOOT, "sh", name, ADDRESSES[name], self.state, stale_seconds)
        own = Path("/proc/self/ns/net").readlink()
        wait_until(lambda: Path(f"/proc/{host.pid}/ns/net").readlink() != own, 60, f"{name} to start", 0.01)
        cable, card = f"cable{self._boots}", "02:00:00:00:00:" + ADDRESSES[name][-2:]
        call("ip", "link", "add", cable, "type", "veth", "peer", "name", "eth0", "address", card, "netns", host.pid)
        call("ip", "link", "set", cable, "master", "lan", "up")
        self._nodes[name] = (host, cable)

    def lose(self, name):
        """As in a power cut: the cable goes first, so that no other host hears a connection close."""
        host, cable = self._nodes.pop(name)
        call("ip", "link", "delete", cable)
        host.kill()
        host.wait()

    def states(self):
        said = call("sinfo", "--noheader", "--Node", "--format=%N %t", status=None)
        return dict(line.split() for line in said.splitlines() if line.startswith("node"))

    def wait_until_idle(self):
        wait_until(lambda: self.states() == dict.fromkeys(NODES, "idle"), 180, "Slurm's nodes to be idle")

    def logs(self):
        return _logs(self.state)


def _logs(state):
    """The ends of the newest logs of Slurm and its jobs."""
    paths = [*state.glob("slurmctld.log"), *state.glob("shared/**/*.out"), *state.glob("served/**/*.out")]
    return call("tail", "-n", "40", *sorted(paths, key=lambda path: path.stat().st_mtime)[-4:], status=None)
