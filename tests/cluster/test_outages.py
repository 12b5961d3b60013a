"""Two ranks of an allocation on hosts of their own, which are network namespaces with one link."""

import os
import time
from contextlib import ExitStack

import pytest

import pipeline
from tests.cluster.one_node import isolated
from tests.processes import study_of_many_shards, wait_until
from tests.support import SDDE, assert_same_trials, write_study

pytestmark = pytest.mark.cluster
LEADER, OTHER = "192.0.2.1", "192.0.2.2"  # they exist only inside the two namespaces
# The commands on the other rank's host that begin and end an outage, and its length in seconds.
OUTAGES = {
    "packets vanish": (
        f"ip neighbour replace {LEADER} lladdr 02:00:00:00:00:01 dev link1",
        f"ip neighbour delete {LEADER} dev link1",
        100,
    ),
    "connections are refused": (
        f"ip address add {LEADER}/32 dev lo",
        f"ip address delete {LEADER}/32 dev lo",
        15,
    ),
}


@pytest.fixture
def hosts(tmp_path):
    write_study(tmp_path / "study.toml", study_of_many_shards())
    with isolated(tmp_path) as first, isolated(tmp_path) as second:
        first.ask(*f"ip link add link0 type veth peer name link1 netns {second.pid}".split())
        for index, (host, address) in enumerate([(first, LEADER), (second, OTHER)]):
            host.ask("ip", "address", "add", f"{address}/24", "dev", f"link{index}")
            host.ask("ip", "link", "set", f"link{index}", "up")
            host.ask("sh", "-c", f"echo {address} >/proc/sys/kernel/hostname")
        yield first, second


@pytest.fixture
def start_ranks(hosts, tmp_path):
    """Rank 0 has no worker of its own, so the run needs the other rank's."""
    run = *SDDE, "run", "study.toml", "--out", "out.zarr", "--shard-size", 16, "--allocation"
    with ExitStack() as stack:
        yield lambda: [
            stack.enter_context(
                host.start(tmp_path, "env", "SLURM_STEP_NUM_TASKS=2", f"SLURM_PROCID={index}", *run)
            )
            for index, host in enumerate(hosts)
        ]


@pytest.mark.parametrize("outage", OUTAGES)
def test_the_workers_come_back_after_an_outage(hosts, start_ranks, tmp_path, client, outage):
    begin, end, seconds = OUTAGES[outage]
    leader, other = start_ranks()
    leader.wait_for_text("Simulating")
    hosts[1].ask(*begin.split())
    time.sleep(float(os.environ.get("OUTAGE_SECONDS", seconds)))
    assert "Reducing" not in leader.err and "Waiting for" in leader.err
    assert "Waiting for the network" in other.err
    hosts[1].ask(*end.split())
    assert (leader.status(), other.status()) == (0, 0), leader.err + other.err
    pipeline.run(study_of_many_shards(), tmp_path / "whole", client, progress=False)
    assert_same_trials(tmp_path / "out.zarr", tmp_path / "whole")


def test_a_rank_that_is_refused_says_so_and_rank_0_does_not_wait_for_it(hosts, start_ranks):
    hosts[1].ask(*OUTAGES["connections are refused"][0].split())
    leader, other = start_ranks()
    assert other.status() == 1
    assert f"Error: rank 1 on {OTHER} cannot connect to rank 0 on {LEADER}" in other.err
    assert leader.status() == 1
    assert "Rank 1 has not connected to rank 0" in leader.err


def test_a_rank_leaves_when_rank_0_is_killed(start_ranks):
    leader, other = start_ranks()
    leader.wait_for_text("Simulating")
    leader.process.kill()
    assert other.status() == 1
    assert "Error: rank 1 stops, because rank 0 was killed" in other.err
    wait_until(lambda: not other.processes(), "its workers to end")
