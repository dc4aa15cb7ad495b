"""One exact fit across processes: torchrun --nproc-per-node=2 examples/distributed.py"""

import os

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_reuse import ReuseCatalyst

device = torch.device("cpu")
if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

# Every rank makes the same data here. Ranks may instead load a shard each, with no sampler.
torch.manual_seed(0)
features = torch.randn(20_001, 32)
labels = torch.distributions.Categorical(logits=features @ torch.randn(32, 5) / 4).sample()
dataset = TensorDataset(features, labels)
sampler = DistributedSampler(dataset)
loader = DataLoader(dataset, batch_size=1024, sampler=sampler)
criterion = nn.CrossEntropyLoss()


def show(form, result):
    if dist.get_rank() == 0:
        print(
            f"{form}: {result.status} in {result.passes} passes, objective {result.objective:.7f}"
        )


model = nn.Linear(32, 5, device=device)
show("solve()", ReuseCatalyst(model, loader, criterion, weight_decay=1e-4).solve())

model = DistributedDataParallel(nn.Linear(32, 5, device=device))
optimizer = ReuseCatalyst(model, loader, criterion, weight_decay=1e-4)
for epoch in range(50):
    sampler.set_epoch(epoch)
    for x, y in loader:
        optimizer.zero_grad()
        criterion(model(x.to(device)), y.to(device)).backward()
        optimizer.step()
    if optimizer.converged:
        break
show("DDP loop", optimizer.result)

dist.destroy_process_group()
