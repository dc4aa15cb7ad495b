"""A ten-class linear probe on Fashion-MNIST's pixels. Needs the "vision" extra.

python examples/fashion_probe.py [FOLDER]

FOLDER is torchvision's root. The data is downloaded unless it is in FOLDER/FashionMNIST/raw.
"""

import sys

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST

from torch_reuse import ReuseCatalyst

folder = sys.argv[1] if len(sys.argv) > 1 else "data"
train, test = (FashionMNIST(folder, train=part, download=True) for part in (True, False))
device = "cuda" if torch.cuda.is_available() else "cpu"

# The images stay on the host. As tensors they are read in slices, not decoded one by one.
loader = DataLoader(TensorDataset(train.data / 255, train.targets), batch_size=256, shuffle=True)
model = nn.Sequential(nn.Flatten(), nn.Linear(784, 10)).to(device)
optimizer = ReuseCatalyst(
    model, loader, nn.CrossEntropyLoss(), weight_decay=1e-4, decay_bias=False, writer="runs/fashion"
)
result = optimizer.solve()
print(f"{result.status} in {result.passes} passes, with {result.rows_sampled:,} rows cached")

predicted = model(test.data.to(device) / 255).argmax(1).cpu()
print(f"test accuracy {(predicted == test.targets).float().mean():.2%}")
