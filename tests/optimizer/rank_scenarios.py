"""What each rank does in the distributed tests. Every scenario returns what it saw."""

import copy
import datetime
import os
import socket
import warnings

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from loop_tools import Rows, Stream, epoch, part, probe, set_up, train
from reference import make_case
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

# 601 rows leave padding on two ranks and on three. Sorting makes the shards unlike each other.
_unsorted = make_case(rows=601)
CASE = part(_unsorted, _unsorted.y.argsort(kind="stable"))
SOFTMAX = make_case("softmax", rows=4001, width=20)
TINY = make_case("squared", rows=2, l2=0.1)
FAR_CELLS = make_case("softmax", rows=4001)
FAR_CELLS.X[[7, 3998], [0, 1]] = 99999
CACHE = {"cache_size": 60}
SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def sampled(case=CASE, dataset=None, **options):
    dataset = dataset or case.dataset()
    return DataLoader(dataset, 100, sampler=DistributedSampler(dataset), **options)


def shard(cuts, case=CASE):
    ends = [0, *cuts[: dist.get_world_size() - 1], len(case.X)]
    return part(case, slice(*ends[dist.get_rank() : dist.get_rank() + 2]))


def outcome(model, *rest):
    return {"model": copy.deepcopy(getattr(model, "module", model)), "result": rest[-1].result}


def solved(loader, case=CASE, **options):
    # Ranks start from different parameters, and with different seeds.
    model = case.model(seed=dist.get_rank())
    arguments = set_up(case, loader, model, seed=dist.get_rank(), **options)
    arguments[-1].solve()
    return outcome(*arguments)


def reshuffling(model, loader, criterion, optimizer):
    loader.sampler.set_epoch(loader.sampler.epoch + 1)
    epoch(model, loader, criterion, optimizer)


def wrapped(loader, case=CASE, **options):
    return set_up(case, loader, DistributedDataParallel(case.model()), **options)


@scenario
def padded(_):
    rows = Rows(CASE)
    return {**solved(sampled(dataset=rows), **CACHE), "reads": rows.reads}


@scenario
def softmax(_):
    return solved(sampled(SOFTMAX), SOFTMAX)


@scenario
def far_cells(_):
    return solved(sampled(FAR_CELLS), FAR_CELLS)


@scenario
def unequal(_):
    return solved(shard([7, 200]).loader(), **CACHE)


@scenario
def empty_leader(_):
    return solved(shard([0, 200]).loader(), **CACHE)


@scenario
def mixed_sources(_):
    mine = shard([300, 601])
    loader = DataLoader(Stream(mine), 64) if dist.get_rank() else mine.loader()
    return solved(loader, mode="standard", sampling="smoothness", **CACHE)


@scenario
def ddp(_):
    arguments = wrapped(sampled(), **CACHE)
    return {"epochs": train(*arguments, reshuffling), **outcome(*arguments)}


@scenario
def ddp_drop_last(_):
    arguments = wrapped(sampled(drop_last=True), **CACHE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an epoch did not cover")
        train(*arguments, reshuffling)
    return outcome(*arguments)


@scenario
def ddp_no_sync(_):
    def accumulating(model, loader, criterion, optimizer):
        *first, last = loader
        with model.no_sync():
            for x, y in first:
                criterion(model(x), y).backward()
        epoch(model, [last], criterion, optimizer)

    arguments = wrapped(shard([7, 200]).loader(), **CACHE)
    train(*arguments, accumulating)
    return outcome(*arguments)


@scenario
def ddp_fewer_rows_than_ranks(_):
    arguments = wrapped(sampled(TINY), TINY)
    train(*arguments, reshuffling)
    return outcome(*arguments)


@scenario
def unequal_loop(_):
    arguments = set_up(CASE, shard([7, 200]).loader(), **CACHE)
    train(*arguments)
    return outcome(*arguments)


def _resume(make, transfer):
    unbroken, first, second = make(), make(), make()
    unbroken[-1].solve()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first[-1].solve(3)
        transfer(first[0], first[-1], second[0], second[-1])
    if dist.get_rank() == 0:
        assert not second[-1].converged  # asking on one rank must not wait for the others
    second[-1].solve()
    return {**outcome(*second), "unbroken": outcome(*unbroken)}


def _from_the_leader(model, optimizer, second, going_on):
    states = [model.state_dict(), optimizer.state_dict()]
    dist.broadcast_object_list(states)
    second.load_state_dict(states[0])
    going_on.load_state_dict(states[1])


@scenario
def resume(_):
    return _resume(lambda: set_up(CASE, sampled(), **CACHE), _from_the_leader)


@scenario
def resume_mixed_sources(_):
    mine = shard([300, 400])
    loader = list(mine.loader()) if dist.get_rank() else mine.loader()
    return _resume(lambda: set_up(CASE, loader, **CACHE), _from_the_leader)


@scenario
def resume_from_distributed_checkpoint(folder):
    def transfer(model, optimizer, second, going_on):
        dcp.save(
            dict(zip("mo", get_state_dict(model, optimizer), strict=True)),
            checkpoint_id=folder / "dcp",
        )
        state = dict(zip("mo", get_state_dict(second, going_on), strict=True))
        dcp.load(state, checkpoint_id=folder / "dcp")
        set_state_dict(second, going_on, model_state_dict=state["m"], optim_state_dict=state["o"])

    return _resume(lambda: wrapped(sampled(), **CACHE), transfer)


@scenario
def resume_mid_epoch(_):
    unbroken, first, second = (wrapped(sampled(), **CACHE) for _ in range(3))
    train(*unbroken)
    batches = list(first[1])
    epoch(first[0], batches * 2 + batches[:1], *first[2:])
    second[0].load_state_dict(first[0].state_dict())
    second[-1].load_state_dict(first[-1].state_dict())
    epoch(second[0], batches[1:], *second[2:])
    train(*second)
    return {**outcome(*second), "unbroken": outcome(*unbroken)}


@scenario
def alone(_):
    return solved(CASE.loader(), distributed=False) if dist.get_rank() == 1 else None


@scenario
def group_without_rank_0(_):
    group = dist.new_group(list(range(1, dist.get_world_size())))
    if dist.get_rank() == 0:
        return None
    sampler = DistributedSampler(CASE.dataset(), group.size(), group.rank())
    return solved(DataLoader(CASE.dataset(), 64, sampler=sampler), distributed=group)


@scenario
def traffic(_):
    """The sizes of a rank's messages in each pass, by the collective that carried them."""
    originals, sizes = {}, {}
    # Objects travel through the module's own references to these functions.
    modules = dist, dist.distributed_c10d

    def counting(name):
        def call(*arguments, **options):
            sizes.setdefault(name, []).append(arguments[0].nbytes)
            return originals[name](*arguments, **options)

        return call

    for name in ("all_reduce", "broadcast"):
        originals[name] = getattr(dist, name)
        for module in modules:
            setattr(module, name, counting(name))
    try:
        return {**softmax(_), "sizes": sizes}
    finally:
        for module in modules:
            vars(module).update(originals)


def _spoiled(part_name, value):
    case = part(CASE, list(range(601)))
    getattr(case, part_name)[590] = value
    return sampled(case)


@scenario
def nan_feature(_):
    solved(_spoiled("X", float("nan")))


@scenario
def bad_target_in_the_loop(_):
    train(*wrapped(_spoiled("y", 2)))


@scenario
def failing_loader(_):
    class Failing(Rows):
        def __getitem__(self, index):
            if index == 590 and self.reads[index] == 3:
                raise OSError("unreadable")
            return super().__getitem__(index)

    solved(sampled(dataset=Failing(CASE)), **CACHE)


@scenario
def failing_noise(_):
    solved(sampled(), noise=lambda solution: None)


@scenario
def all_empty(_):
    solved([])


@scenario
def other_penalty(_):
    solved(sampled(), weight_decay=dist.get_rank())


@scenario
def other_backbone(_):
    model = probe(CASE)
    model[0].weight += dist.get_rank()
    set_up(CASE, sampled(), model)[-1].solve()


@scenario
def one_rank_resumes(_):
    optimizer = set_up(CASE, sampled())[-1]
    optimizer.solve()
    if dist.get_rank() == 0:
        optimizer.load_state_dict(optimizer.state_dict())
    optimizer.solve()


@scenario
def ddp_unequal_batches(_):
    train(*wrapped(shard([7, 200]).loader()))


@scenario
def dead_rank(_):
    """Comes last: it ends a process."""

    class Dying(Rows):
        def __getitem__(self, index):
            if index == 590 and self.reads[index] == 3:
                os._exit(0)
            return super().__getitem__(index)

    solved(sampled(dataset=Dying(CASE)), **CACHE)


def loopback():
    return next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def run(rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = loopback()
    torch.set_num_threads(1)
    warnings.simplefilter("error", UserWarning)
    timeout = datetime.timedelta(seconds=60)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timeout, world_size=count, rank=rank)
    for name, function in SCENARIOS.items():
        try:
            seen = function(folder)
        except Exception as error:
            seen = f"{type(error).__name__}: {error} ({error.__cause__})"
        torch.save(seen, folder / f"{name}-{rank}.pt")
    os._exit(0)  # the group has lost a rank, so there is no orderly way to leave it
