"""Two and three gloo ranks on loopback. One set of processes runs all the scenarios."""

import multiprocessing
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rank_scenarios
import torch
from loop_tools import WITHIN, flat
from rank_scenarios import CACHE, CASE, FAR_CELLS, SOFTMAX, TINY

from torch_reuse._data.ranks import Ranks

pytestmark = pytest.mark.skipif(
    not torch.distributed.is_available(), reason="torch was built without torch.distributed"
)


@pytest.fixture(scope="module", params=[2, 3])
def seen(request, tmp_path_factory):
    """Maps a scenario's name to what each rank that survived it saw."""
    count, folder = request.param, tmp_path_factory.mktemp("ranks")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "torch_reuse", "torch.distributed.checkpoint"])
    processes = [
        context.Process(target=rank_scenarios.run, args=(rank, count, folder))
        for rank in range(count)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(240)
        process.kill()

    def load(name):
        files = sorted(folder.glob(f"{name}-*.pt"))
        assert len(files) == count - (name == "dead_rank")
        return [torch.load(file, weights_only=False) for file in files]

    return load


def check_fit(ranks, case=CASE):
    assert not any(isinstance(rank, str) for rank in ranks), ranks
    first = ranks[0]
    assert first["result"].converged and case.gap(first["model"]) < WITHIN
    assert first["result"].objective == pytest.approx(case.objective(first["model"]), rel=1e-7)
    for other in ranks[1:]:
        assert torch.equal(flat(other["model"]), flat(first["model"]))
        for name in ("status", "objective", "passes", "rows_sampled"):
            assert getattr(other["result"], name) == getattr(first["result"], name)
    return first["result"]


def passes_alone(case, **options):
    return np.median([case.fit(seed=seed, **options)[1].passes for seed in range(3)])


@pytest.mark.parametrize(
    "name", ["padded", "unequal", "empty_leader", "ddp", "ddp_no_sync", "unequal_loop"]
)
def test_the_single_process_optimum_in_about_its_passes(seen, name):
    result = check_fit(seen(name))
    assert result.passes <= 1.3 * passes_alone(CASE, **CACHE) and result.rows_sampled == 60


def test_softmax_with_the_automatic_cache(seen):
    assert check_fit(seen("softmax"), SOFTMAX).passes <= 1.3 * passes_alone(SOFTMAX)


def test_far_out_cells_on_several_ranks_cost_few_passes(seen):
    assert check_fit(seen("far_cells"), FAR_CELLS).passes <= 30


@pytest.mark.parametrize("name", ["mixed_sources", "ddp_drop_last"])
def test_awkward_loaders(seen, name):
    check_fit(seen(name))


def test_padding_is_not_read_or_counted(seen):
    ranks = seen("padded")
    passes = ranks[0]["result"].passes
    assert sorted(sum(rank["reads"] for rank in ranks)) == [passes] * 541 + [passes + 1] * 60
    looped = seen("ddp")[0]
    assert looped["result"].passes == looped["epochs"] + 1
    check_fit(seen("ddp_fewer_rows_than_ranks"), TINY)


@pytest.mark.parametrize(
    "name",
    ["resume", "resume_mixed_sources", "resume_from_distributed_checkpoint", "resume_mid_epoch"],
)
def test_resuming_matches_an_unbroken_run(seen, name):
    ranks = seen(name)
    passes, unbroken = check_fit(ranks).passes, ranks[0]["unbroken"]
    assert passes == unbroken["result"].passes + (name == "resume_mixed_sources")
    assert torch.equal(flat(ranks[0]["model"]), flat(unbroken["model"]))


def test_some_ranks_can_fit_without_the_others(seen):
    check_fit(seen("alone")[1:2])
    check_fit(seen("group_without_rank_0")[1:])


def test_the_bytes_sent_in_a_pass(seen):
    ranks = seen("traffic")
    passes, sizes = check_fit(ranks, SOFTMAX).passes, ranks[-1]["sizes"]
    outputs, parameters = 4, 4 * 21
    assert len(sizes["all_reduce"]) == passes
    assert min(sizes["all_reduce"]) >= 8 * parameters
    assert max(sizes["all_reduce"]) <= 8 * (3 * parameters + outputs + 7)
    assert sum(sizes["broadcast"]) / passes < 16 * parameters + 2500


@pytest.mark.parametrize(
    "name, message",
    [
        ("nan_feature", "ValueError: .*row 590 has the feature nan"),
        ("bad_target_in_the_loop", "ValueError: .*row 590 has the target 2"),
        ("failing_loader", "OSError: unreadable"),
        ("failing_noise", "ValueError: .*noise hook must return"),
        ("all_empty", "ValueError: the loader is empty"),
        ("other_penalty", "ValueError: ranks 0 and 1 differ in their penalties"),
        ("other_backbone", "ValueError: ranks 0 and 1 differ in their frozen parameters"),
        ("one_rank_resumes", "RuntimeError: the ranks are out of step"),
        ("ddp_unequal_batches", "ValueError: DistributedDataParallel needs as many batches"),
        ("dead_rank", "RuntimeError: lost contact with another rank"),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(seen, name, message):
    for error in seen(name):
        assert re.search(message, str(error))


def test_a_cpu_model_under_nccl_is_told_so(monkeypatch):
    ranks = Ranks(False)
    ranks.count = 2
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: "cuda:nccl")
    with pytest.raises(ValueError, match=r"model is on cpu.*cuda:nccl.*Move the model to cuda"):
        ranks.add_up(pytest.fail, [torch.zeros(2)])


def test_the_example_under_torchrun():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    example = Path(__file__).parents[2] / "examples" / "distributed.py"
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": rank_scenarios.loopback(),
        "CUDA_VISIBLE_DEVICES": "",
    }
    output = subprocess.run(
        [*launcher, *address, example], env=environment, capture_output=True, text=True, timeout=240
    )
    assert output.returncode == 0, output.stderr
    objectives = re.findall(r"converged in \d+ passes, objective ([\d.]+)", output.stdout)
    assert len(objectives) == 2
    assert float(objectives[0]) == pytest.approx(float(objectives[1]), abs=1e-6)
