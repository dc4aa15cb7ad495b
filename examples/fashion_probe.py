"""A linear probe of a pretrained ResNet-18 on Fashion-MNIST. Needs the "vision" extra.

    python examples/fashion_probe.py [FOLDER] [--rows 10000] [--compare]

FOLDER is torchvision's root. The data is downloaded unless it is in FOLDER/FashionMNIST/raw.
"""

import argparse
import time

import timm
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import transforms
from torchvision.datasets import FashionMNIST

from torch_reuse import ReuseCatalyst

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", default="data")
parser.add_argument("--rows", type=int, default=60_000, help="to train on; a sixth as many to test")
parser.add_argument("--weight-decay", type=float, default=1e-3)
parser.add_argument("--compare", action="store_true", help="also extract and fit scikit-learn")
arguments = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"

transform = transforms.Compose(
    [transforms.Grayscale(3), transforms.ToTensor(), transforms.Normalize(0.45, 0.225)]
)
train, test = (
    DataLoader(
        Subset(FashionMNIST(arguments.folder, part, transform, download=True), range(rows)), 256
    )
    for part, rows in ((True, arguments.rows), (False, arguments.rows // 6))
)
model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10).to(device).eval()

start = time.perf_counter()
result = ReuseCatalyst(
    model,
    train,
    nn.CrossEntropyLoss(),
    params=model.fc.parameters(),
    weight_decay=arguments.weight_decay,
    decay_bias=False,
    writer="runs/fashion",
).solve()
print(f"{result.status} in {result.passes} passes and {time.perf_counter() - start:.1f} s")


@torch.no_grad()
def extract(loader):
    def pooled(images):
        return model.forward_head(model.forward_features(images.to(device)), pre_logits=True).cpu()

    return [torch.cat(part) for part in zip(*((pooled(x), y) for x, y in loader), strict=True)]


features, labels = extract(test)
predicted = model.fc(features.to(device)).argmax(1).cpu()
print(f"test accuracy {(predicted == labels).float().mean():.2%}")

if arguments.compare:
    from sklearn.linear_model import LogisticRegression

    start = time.perf_counter()
    x, y = extract(train)
    extracting, centre = time.perf_counter() - start, x.mean(0)
    peer = LogisticRegression(C=1 / (arguments.weight_decay * len(y)), max_iter=10_000)
    peer.fit(x - centre, y)
    print(
        f"scikit-learn: {time.perf_counter() - start:.1f} s, of which {extracting:.1f} s to "
        f"extract; test accuracy {peer.score(features - centre, labels):.2%}"
    )
