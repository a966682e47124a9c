"""The room that a node, a control group and a limit on the address space leave."""

import os
import resource

import pytest

from parerg.parallel import memory


@pytest.mark.collective
def test_ranks_of_one_node_share_its_memory(comm):
    room = memory.available(comm)
    assert 0 < room.one_rank == room.total <= os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()


@pytest.mark.collective
def test_an_address_space_limit_binds_each_rank(comm, monkeypatch):
    taken = memory._fields(memory.Path("/proc/self/status"))["VmSize"] * 1024
    monkeypatch.setattr(resource, "getrlimit", lambda _: (taken + 10**8, resource.RLIM_INFINITY))
    assert memory.available(comm) == pytest.approx((comm.size * 1e8, 1e8), rel=0.1)


@pytest.mark.parametrize(
    ("line", "mount", "limit", "unlimited", "used"),
    [
        ("0::/job/step", "", "memory.max", "max", "anon"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", 2**63 - 4096, "total_rss"),
    ],
)
def test_the_job_around_a_step_sets_the_limit(line, mount, limit, unlimited, used, tmp_path):
    job = tmp_path / mount / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text(f"{unlimited}\n")
    (job / limit).write_text("5000\n")
    on_tmpfs = "total_shmem" if mount else "shmem"
    (job / "memory.stat").write_text(f"file 3000\n{used} 700\n{on_tmpfs} 300\n")
    (tmp_path / "own").write_text(f"2:cpu:/other\n{line}\n")
    assert memory._cgroup(tmp_path, tmp_path / "own") == 4000
