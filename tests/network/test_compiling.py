"""The training pass as one static graph."""

import pytest
import torch
from helpers import as_batch, lively, narrow, photograph

import lic_zoo
from lic_zoo._network.estimate import Estimate, SymbolsEstimate, TrainingEstimate, bits, mse
from lic_zoo.components import CheckerboardContext
from lic_zoo.interfaces._component import AddedLosses

FAMILIES = {
    "lite": {},
    "mlicv2-small": {},
    "mlicv2": {},
    "mlic++": {},
    "mlic+": {},
    "dcae": {},
    "cheng2020-attn": {},
    "bmshj2018-hyperprior": {},
    "bmshj2018-factorized": {},
    "lite-hyperprior": {
        "entropy_model": "four-step-small",
        "entropy_model.distribution": "generalized_gaussian",
    },
}
X = as_batch(photograph(64, 64))


@pytest.fixture
def graphs():
    """Return a compiler that runs each graph as it is, and keeps it in `found`."""

    def compiled(function):
        return torch.compile(function, backend=keep, fullgraph=True, dynamic=False)

    def keep(graph, inputs):
        compiled.found.append(graph)
        return graph

    compiled.found = []
    yield compiled
    torch.compiler.reset()


def loss(model, rate, step):
    with AddedLosses(model) as terms:
        x_hat, _, estimate = model.run(X, rate, step, skip=step is Estimate)
        total = bits(estimate.likelihoods()).sum() / 64**2 + mse(x_hat, X).sum()
    if step is Estimate:
        total = total + estimate.skip_loss()
    return sum(model.aux_losses().values(), total), terms


def check_one_graph(graphs, recipe, step=TrainingEstimate):
    recipe["entropy_model"]["slices"] = 2
    model, rate = lively(recipe).train(), torch.zeros(1)
    compiled = graphs(loss)
    for _ in range(2):
        compiled(model, rate, step)
    (graph,) = graphs.found
    called = {getattr(node.target, "__name__", node.target) for node in graph.graph.nodes}
    assert not called & {"nonzero", "item", "tolist", "cpu"}
    return model, rate, compiled


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_training_pass_is_one_graph_that_builds_no_masks(name, graphs):
    check_one_graph(graphs, narrow(name, **FAMILIES[name]))


@pytest.mark.slow
@pytest.mark.parametrize("step", [SymbolsEstimate, Estimate])
def test_the_objectives_with_rounding_are_one_graph(step, graphs):
    check_one_graph(graphs, narrow("lite", **{"entropy_model.skip": "guided"}), step)


class Penalised(CheckerboardContext):
    def forward(self, view):
        features = super().forward(view)
        self.add_loss(features.square())
        return features


@pytest.mark.slow
def test_added_losses_come_out_of_the_graph_by_name(graphs):
    lic_zoo.register("context", "penalised")(Penalised)
    entropy = {"extends": "hyperprior-small", "spread": "ranked", "contexts": {"own": "penalised"}}
    recipe = narrow("bmshj2018-hyperprior", entropy_model=entropy)
    model, rate, compiled = check_one_graph(graphs, recipe)
    terms = compiled(model, rate, TrainingEstimate)[1]
    assert list(terms) == ["entropy_model.contexts.own_.context"]
    torch.testing.assert_close(terms, loss(model, rate, TrainingEstimate)[1])
