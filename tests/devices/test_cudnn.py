"""Models that set cuDNN's flags, or that cuDNN could not differentiate."""

import pytest
import torch
from head_tools import D, Forward, K, X, Y
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_reuse.PerformanceWarning", "ignore::torch_reuse.ConvergenceWarning"
)


def improves(model):
    result = ReuseCatalyst(model, ArrayDataset(X[:30], Y[:30]), nn.CrossEntropyLoss()).solve(3)
    return result.objective < result.history[0].objective


@pytest.mark.parametrize("trained", [False, True])
def test_a_model_may_set_the_flags(cuda, trained):
    def function(m, x):
        with torch.backends.cudnn.flags(enabled=False):
            return m.layer(x * m.gain)

    gain = nn.Parameter(torch.ones(1), trained)
    assert improves(Forward(function, gain=gain, layer=nn.Linear(D, K)).to(cuda))
    assert torch.backends.cudnn.allow_tf32 and torch.backends.cudnn.enabled


class Recurrent(nn.RNN):
    def flatten_parameters(self):
        """It would ask for a real device."""

    def forward(self, x):
        z, by_cudnn = super().forward(x[:, None, :1])[0][:, 0], torch.backends.cudnn.enabled
        if z.requires_grad:
            z.register_hook(lambda _: self.backwards.append(by_cudnn))
        return z


def test_a_recurrent_layer_in_eval_mode_is_not_differentiated_by_cudnn(cuda):
    model = Recurrent(1, K, batch_first=True).to(cuda).eval()
    model.backwards = []
    assert improves(model)
    assert set(model.backwards) == {False} and torch.backends.cudnn.enabled
