"""Dict batches and outputs, by hand and through Hugging Face's libraries."""

import pytest
import torch
from head_tools import OPTIONS, D, Forward, K, X, Y, fit, loop, plain, solve
from torch import nn
from torch.utils.data import DataLoader

from torch_reuse import ReuseCatalyst

CE = nn.CrossEntropyLoss()
ROWS = [
    {"left": x[:3], "right": x[3:].tolist(), "label": y, "text": "words", "idx": index}
    for index, (x, y) in enumerate(zip(X, Y, strict=True))
]
BATCHES = list(DataLoader(ROWS, 300))


class Keywords(nn.Linear):
    def forward(self, right, left, label=None):
        logits = super().forward(torch.cat([left, right.float()], 1))
        return {"logits": logits, "loss": None if label is None else CE(logits, label)}


class WholeBatch(Keywords):
    def forward(self, batch):
        return super().forward(batch["right"], batch["left"])


def assert_plain(result):
    assert result.converged and result.engine == "closed_form"
    assert result.objective == pytest.approx(plain(CE, Y).objective, abs=2e-6)


@pytest.mark.parametrize("kind", [Keywords, WholeBatch])
@pytest.mark.parametrize("criterion", [CE, lambda output, y: CE(output["logits"], y)])
def test_solve(kind, criterion):
    assert_plain(solve(kind(D, K), BATCHES, criterion))


def test_a_lone_input_needs_no_matching_name():
    assert_plain(solve(nn.Linear(D, K), [{"features": X, "y": Y, "id": torch.arange(len(X))}], CE))


@pytest.mark.parametrize("own_loss", [False, True])
def test_an_epoch_is_a_pass_whoever_computes_the_loss(own_loss):
    model = Keywords(D, K)

    def loss_of(batch):
        right = torch.stack(batch["right"], 1)
        if own_loss:
            return model(right, label=batch["label"], left=batch["left"])["loss"]
        return CE(model(right, batch["left"])["logits"], batch["label"])

    result, epochs = loop(model, BATCHES, CE, loss_of)
    assert_plain(result)
    assert result.passes == epochs + 1


def test_refusals_say_what_works():
    with pytest.raises(TypeError, match=r"Rename the key, or pass unpack="):
        solve(nn.Linear(D, K), [{"x": X, "class": Y}], CE)
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*pass unpack="):
        solve(nn.Linear(D, K), [{"a": X, "b": X, "y": Y}], CE)
    model = Forward(lambda m, x: (x, m.layer(x)), layer=nn.Linear(D, K))
    with pytest.raises(TypeError, match="a dict that has it under 'logits'"):
        fit(model, X, Y, CE)
    model.function = lambda m, x: {"features": x, "logits": m.layer(x)}
    assert_plain(solve(model, [{"x": X, "class": Y}], CE, unpack=lambda b: (b["x"], b["class"])))


@pytest.fixture
def accelerate():
    library = pytest.importorskip("accelerate")
    yield library
    library.state.AcceleratorState._reset_state(True)


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_accelerate_in_bfloat16_gives_the_exact_fit(accelerate):
    accelerator = accelerate.Accelerator(cpu=True, mixed_precision="bf16")
    rows = [{"left": x[:3], "right": x[3:], "label": y} for x, y in zip(X, Y, strict=True)]
    model, loader = Keywords(D, K), DataLoader(rows, 300, shuffle=True)
    optimizer = ReuseCatalyst(model, loader, CE, **OPTIONS)
    model, prepared, loader = accelerator.prepare(model, optimizer, loader)
    for _ in range(plain(CE, Y).passes + 2):
        for batch in loader:
            prepared.zero_grad()
            accelerator.backward(model(**batch)["loss"])
            prepared.step()
    assert_plain(optimizer.result)


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_a_transformers_trainer_with_dropout_and_dynamic_padding(accelerate, tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "vocab_size": 12}
    config = transformers.RobertaConfig(
        num_attention_heads=1, num_labels=K, initializer_range=0.5, **sizes
    )
    model = transformers.RobertaForTokenClassification(config).eval()
    model.roberta.requires_grad_(False)
    ids = (2 + 2 * Y + (X[:, 0] > 0)).roll(1) % 10 + 2
    lengths = [3, 7, 2, 8] * 10
    rows = [
        {"input_ids": i, "attention_mask": torch.ones_like(i), "labels": y}
        for i, y in zip(ids[:200].split(lengths), Y[:200].split(lengths), strict=True)
    ]

    def collate(rows):
        padding = {"input_ids": config.pad_token_id, "attention_mask": 0, "labels": -100}
        pad = nn.utils.rnn.pad_sequence
        return {key: pad([row[key] for row in rows], True, p) for key, p in padding.items()}

    optimizer = ReuseCatalyst(model, DataLoader(rows, 40, collate_fn=collate), CE, **OPTIONS)
    batch = collate(rows)
    kept = batch.pop("labels") != -100
    features = model.roberta(**batch).last_hidden_state[kept]
    expected = fit(nn.Linear(8, K), features, Y[:200], CE)
    quiet = {"report_to": [], "disable_tqdm": True, "save_strategy": "no", "use_cpu": True}
    arguments = transformers.TrainingArguments(
        tmp_path, num_train_epochs=expected.passes + 4, per_device_train_batch_size=14, **quiet
    )
    trainer = transformers.Trainer(model, arguments, collate, rows, optimizers=(optimizer, None))
    with pytest.warns(UserWarning, match="without dropout"):
        trainer.train()
    assert optimizer.converged and optimizer.result.engine == "closed_form"
    assert optimizer.result.objective == pytest.approx(expected.objective, abs=2e-6)
