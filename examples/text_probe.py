"""A linear probe of MiniLM that tells what kind of noun a definition is of. Needs "text".

    python examples/text_probe.py [FOLDER] [--rows 5000] [--compare]

FOLDER holds WordNet 3.0's data.noun (Debian's wordnet-base). WordNet and its 26 kinds of noun are
Princeton University's.
"""

import argparse
import random
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

from torch_reuse import ReuseCatalyst

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", type=Path, default="/usr/share/wordnet")
parser.add_argument(
    "--rows", type=int, default=65_000, help="to train on; a fourth as many to test"
)
parser.add_argument("--weight-decay", type=float, default=1e-5)
parser.add_argument("--compare", action="store_true", help="also extract and fit scikit-learn")
arguments = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"


class Probe(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER).requires_grad_(False)
        self.head = nn.Linear(384, 26)

    def embed(self, input_ids, attention_mask):
        tokens = self.encoder(input_ids, attention_mask=attention_mask).last_hidden_state
        return nn.functional.normalize((tokens * attention_mask[..., None]).sum(1))

    def forward(self, input_ids, attention_mask):
        return {"logits": self.head(self.embed(input_ids, attention_mask))}


def collate(lines):
    glosses = [line.split(" | ")[1] for line in lines]
    batch = tokenizer(glosses, padding=True, truncation=True, max_length=16, return_tensors="pt")
    return {**batch, "labels": torch.tensor([int(line.split()[1]) - 3 for line in lines])}


nouns = [
    line for line in (arguments.folder / "data.noun").read_text().splitlines() if line[0] != " "
]
random.Random(0).shuffle(nouns)
train, test = (
    DataLoader(part, 128, collate_fn=collate)
    for part in (nouns[: arguments.rows], nouns[arguments.rows :][: arguments.rows // 4])
)
tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), Probe().to(device).eval()

start = time.perf_counter()
result = ReuseCatalyst(
    model, train, nn.CrossEntropyLoss(), weight_decay=arguments.weight_decay, decay_bias=False
).solve()
print(f"{result.status} in {result.passes} passes and {time.perf_counter() - start:.1f} s")


@torch.no_grad()
def extract(loader):
    def embedded(batch):
        return model.embed(batch["input_ids"].to(device), batch["attention_mask"].to(device)).cpu()

    return [
        torch.cat(part) for part in zip(*((embedded(b), b["labels"]) for b in loader), strict=True)
    ]


features, labels = extract(test)
predicted = model.head(features.to(device)).argmax(1).cpu()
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
