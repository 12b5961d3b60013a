"""A one-node cluster in a network namespace that has only loopback."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec

import pytest

from tests.processes import PATIENCE, WITH_OUR_COMMANDS, Started, wait_until

SLURM_CONF = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=short Nodes=ALL MaxTime=5 State=UP
PartitionName=closed Nodes=ALL MaxTime=INFINITE State=DOWN
"""
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def require(commands=(), modules=()):
    missing = [x for x in commands if not shutil.which(x)] + [
        x for x in modules if not find_spec(x)
    ]
    if os.geteuid():
        missing.append("root, for a network namespace")
    if missing:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"needs {', '.join(missing)}; .ci/run installs the packages")


class Site:
    def __init__(self, holder, folder):
        self._enter = "nsenter", "--target", holder.process.pid, "--net", "--uts"
        self._env = OPEN_MPI | {"SLURM_CONF": str(folder / "slurm.conf")}
        self.folder, self.pid = folder, holder.process.pid

    def start(self, folder, *command):
        return Started(folder, *self._enter, *command, env=self._env)

    def ask(self, *command, folder=None, check=True):
        """A short command's output."""
        answer = subprocess.run(
            list(map(str, (*self._enter, *command))),
            cwd=folder or self.folder,
            env=os.environ | WITH_OUR_COMMANDS | self._env,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert not (check and answer.returncode), answer.stderr
        return answer.stdout.strip()

    def jobs(self, *filters):
        return self.ask("squeue", "--noheader", "--format=%i", *filters).split()

    def listening(self, *programs):
        """The addresses and ports of these programs, or of all."""
        lines = self.ask(
            "ss", "--listening", "--tcp", "--numeric", "--processes", "-H"
        ).splitlines()
        lines = [x for x in lines if not programs or any(f'"{name}' in x for name in programs)]
        return {tuple(line.split()[3].rsplit(":", 1)) for line in lines}


@contextmanager
def isolated(folder):
    require(["unshare", "nsenter", "ip", "ss"])
    # Slurm's look-ups (AI_ADDRCONFIG) fail unless there is some address besides 127.0.0.1.
    script = """set -e
        ip link set lo up; ip address add 127.0.0.2/8 dev lo; hostname localhost
        echo ready >&2; exec sleep infinity
    """
    with Started(folder, "unshare", "--net", "--uts", "sh", "-c", script) as holder:
        holder.wait_for_text("ready")
        yield Site(holder, folder)


@contextmanager
def slurm_running(site):
    require(["munged", "slurmctld", "slurmd", "sbatch"], ["dask_jobqueue", "cryptography"])
    folder = site.folder
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    files = {"socket": "sock", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as daemons:
        daemons.enter_context(site.start(folder, "munged", "--foreground", "--force", *munge))
        wait_until((folder / "munge.sock").exists, "munge")
        controller = daemons.enter_context(site.start(folder, "slurmctld", "-D", "-c"))
        node = daemons.enter_context(site.start(folder, "slurmd", "-D"))

        def ready():
            for daemon in (controller, node):
                assert daemon.process.poll() is None, daemon.err
            return site.ask("sinfo", "-h", "-p", "debug", "-o", "%T", check=False) == "idle"

        wait_until(ready, "Slurm")
        yield site
