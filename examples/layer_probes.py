"""Probes every layer of MiniLM for five concepts in one fit. Needs "text" and "examples".

    python examples/layer_probes.py [FOLDER] [--rows 2000] [--plot layer_probes.png]

FOLDER holds WordNet 3.0's data.noun (Debian's wordnet-base). WordNet, its definitions and its kinds
of noun are Princeton University's.
"""

import argparse
import random
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

from torch_reuse import ReuseCatalyst

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
CONCEPTS = {"act": 4, "animal": 5, "artifact": 6, "person": 18, "plant": 20}  # WordNet's numbers

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", type=Path, default="/usr/share/wordnet")
parser.add_argument("--rows", type=int, default=2000, help="to train on; half as many to test")
parser.add_argument("--weight-decay", type=float, default=1e-3, help="of each probe")
parser.add_argument("--plot", type=Path, default="layer_probes.png")
arguments = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"


class Probes(nn.Module):
    """Gives logits of shape (rows, layers, concepts). Layer 0 is the embeddings."""

    def __init__(self):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER).requires_grad_(False)
        width, layers = self.encoder.config.hidden_size, self.encoder.config.num_hidden_layers + 1
        self.heads = nn.ModuleList(nn.Linear(width, len(CONCEPTS)) for _ in range(layers))

    def forward(self, input_ids, attention_mask):
        layers = self.encoder(input_ids, attention_mask, output_hidden_states=True).hidden_states
        shares = (attention_mask / attention_mask.sum(1, keepdim=True))[..., None]
        means = [(tokens * shares).sum(1) for tokens in layers]
        return torch.stack([head(mean) for head, mean in zip(self.heads, means, strict=True)], 1)


def collate(lines):
    glosses = [line.split(" | ")[1] for line in lines]
    batch = tokenizer(glosses, padding=True, truncation=True, max_length=16, return_tensors="pt")
    kinds = torch.tensor([int(line.split()[1]) for line in lines])
    labels = (kinds[:, None, None] == torch.tensor([*CONCEPTS.values()])).float()
    return {**batch, "labels": labels.expand(-1, len(model.heads), -1)}


nouns = [
    line for line in (arguments.folder / "data.noun").read_text().splitlines() if line[0] != " "
]
random.Random(0).shuffle(nouns)
train, test = (
    DataLoader(part, 128, collate_fn=collate)
    for part in (nouns[: arguments.rows], nouns[arguments.rows :][: arguments.rows // 2])
)
tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), Probes().to(device).eval()

# The criterion averages over the probes, so the penalty must too.
decay = arguments.weight_decay / (len(model.heads) * len(CONCEPTS))
start = time.perf_counter()
result = ReuseCatalyst(
    model, train, nn.BCEWithLogitsLoss(), weight_decay=decay, decay_bias=False
).solve()
print(f"{result.status} in {result.passes} passes and {time.perf_counter() - start:.1f} s")

with torch.no_grad():
    batches = [
        (model(b["input_ids"].to(device), b["attention_mask"].to(device)).cpu(), b["labels"])
        for b in test
    ]
logits, labels = (torch.cat(part) for part in zip(*batches, strict=True))
for column, concept in enumerate(CONCEPTS):
    scores = [roc_auc_score(labels[:, 0, column], z) for z in logits[:, :, column].T]
    print(f"{concept:10}", *(f"{score:.3f}" for score in scores))
    plt.plot(scores, marker="o", label=concept)
plt.xlabel("Layer")
plt.ylabel("Area under the ROC curve, on held-out definitions")
plt.legend()
plt.savefig(arguments.plot, dpi=150)
