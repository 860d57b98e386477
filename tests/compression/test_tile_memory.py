"""What the encoder keeps while it works through the tiles of a large image."""

import weakref

from helpers import as_batch, photograph

import lic_zoo
from lic_zoo._compression import compressor


def test_no_activations_outlive_their_pass_or_tile(monkeypatch):
    monkeypatch.setattr(compressor, "ENTROPY_TILE", 4)
    model = lic_zoo.build_model("lite", pretrained=True)
    features, estimates = [], []
    context = model.entropy_model.contexts["state_"]

    def before_a_context_runs(*_):
        assert all(earlier() is None for earlier in estimates)

    context.register_forward_pre_hook(before_a_context_runs)
    context.register_forward_hook(lambda _, inputs, output: features.append(weakref.ref(output)))

    def observe(box, estimate):
        assert all(earlier() is None for earlier in features)
        estimates.append(weakref.ref(estimate))

    compressor.Compressor(model, observe=observe).symbols(as_batch(photograph(64, 192)), 50)
    assert (len(estimates), len(features)) == (3, 30)
