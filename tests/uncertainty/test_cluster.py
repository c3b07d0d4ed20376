import socket
import sys

import pytest
from clusters import LoopbackCluster
from commandline import run_command

import compartmentc as cc
from compartmentc.parallel import cluster as cluster_module

pytest.importorskip("distributed")

MODEL = """
time 0 to 60 step 5
index age = child, adult
compartment S[age], I[age]
param C[age, age] = table("contacts.csv")
param beta = 0.05 ~ lognormal(0.05, 0.2)
param gamma = 0.2 ~ uniform(0.1, 0.3)
init S[age] = 1000
init I[adult] = 1
S[age] -> I[age] : beta*S[age]*sum(C[age, b]*I[b] for b in age)/1000
I[age] -> : gamma*I[age]
measure busiest = peak(sum(I))
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = LoopbackCluster(tmp_path_factory.mktemp("cluster"))
    yield started
    started.close()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its table is gone from the disk by the time that any worker could look for it."""
    table = tmp_path_factory.mktemp("client") / "contacts.csv"
    table.write_text(",child,adult\nchild,8,3\nadult,1,3\n")
    parsed = cc.parse(MODEL, folder=table.parent)
    table.unlink()
    return parsed


def midway(monkeypatch, action):
    """Call `action` after each chunk from the tenth on, until it gives something."""
    collect, collected, done = cluster_module.Cluster.collect, [], []

    def watched(self, ticket):
        result = collect(self, ticket)
        collected.append(None)
        if len(collected) >= 10 and not done and (outcome := action()):
            done.append(outcome)
        return result

    monkeypatch.setattr(cluster_module.Cluster, "collect", watched)
    return done


def test_workers_give_the_local_result(cluster, model):
    spread, influences = model.uncertainty(seed=1), model.sensitivity(seed=1, samples=1024)
    cluster.ensure_workers(2)
    assert model.uncertainty(seed=1, scheduler=cluster.client).to_dict() == spread.to_dict()
    remote = model.sensitivity(seed=1, samples=1024, scheduler=cluster.client)
    assert remote.to_dict() == influences.to_dict()
    counts = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(counts.values()) > 1


def test_the_command_takes_an_address(cluster):
    command = "uncertainty", "sir", "--vary", "beta=0.2:0.6", "--runs", 100, "--seed", 1
    local = run_command(*command).rows()
    cluster.ensure_workers(2)
    assert run_command(*command, "--scheduler", cluster.address).rows() == local


def test_a_workers_error_is_the_users_error(cluster):
    valueless = cc.parse("time 0 to 1\nI -> R : g*h*I\nmeasure left = final(I)")
    cluster.ensure_workers(2)
    with pytest.raises(cc.InputError, match="no value for h"):
        valueless.uncertainty(vary={"g": (0, 1)}, seed=1, scheduler=cluster.client)


def test_another_version_is_refused(cluster, model, monkeypatch):
    monkeypatch.setattr(cluster_module, "VERSION", "0.0.0")
    with pytest.raises(cc.InputError, match="E683"):
        model.uncertainty(seed=1, scheduler=cluster.client)


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(cluster, model, monkeypatch):
    def kill_a_busy_worker():
        for address, tasks in cluster.client.processing().items():
            if tasks:
                cluster.kill_worker(address)
                return address
        return None

    local = model.uncertainty(runs=40_000, seed=2)
    cluster.ensure_workers(2)
    killed = midway(monkeypatch, kill_a_busy_worker)
    remote = model.uncertainty(runs=40_000, seed=2, scheduler=cluster.client)
    assert killed and killed[0] not in cluster.client.nthreads()
    assert remote.to_dict() == local.to_dict()


def test_a_lost_scheduler_gives_an_error_and_no_result(model, monkeypatch, cluster):
    """It comes last of those that use the cluster."""
    cluster.ensure_workers(1)
    midway(monkeypatch, lambda: cluster.scheduler.kill() or True)
    with pytest.raises(cc.ComputationError, match="E682"):
        model.uncertainty(runs=4000, seed=1, scheduler=cluster.address)


def test_a_port_with_no_scheduler(model, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held, pytest.raises(cc.ComputationError, match="E682"):
        held.bind(("127.0.0.1", 0))
        model.uncertainty(seed=1, scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")


@pytest.mark.parametrize(
    "where", [{"scheduler": ""}, {"scheduler": 8786}, {"scheduler": "", "threads": 2}]
)
def test_what_is_no_scheduler_is_refused(model, where):
    with pytest.raises(cc.InputError, match="E680"):
        model.uncertainty(seed=1, **where)


@pytest.mark.slow
def test_the_extra_is_named_if_dask_is_missing(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cc.InputError, match=r"compartmentc\[cluster\]"):
        model.uncertainty(seed=1, scheduler="")
