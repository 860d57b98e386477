"""SOAP stacks its matrices by shape, which must not change any matrix's own steps."""

import pytest
import torch

from lic_zoo._training.processes import Group
from lic_zoo._training.soap import Soap, _cholesky_qr

SHAPES = [(6, 4), (6, 4), (6, 4), (5, 3, 3, 3), (4, 1030)]


def soap(parameters, learning_rate, one_sided):
    groups = [{"params": parameters, "lr": learning_rate}]
    optimizer = Soap(groups, 0.0, torch.float32, Group(torch.device("cpu")), one_sided)
    optimizer.register_step_pre_hook(lambda *_: optimizer.update_bases())
    return optimizer


@pytest.mark.parametrize("one_sided", [False, True])
def test_matrices_take_the_same_steps_together_as_alone(one_sided):
    torch.manual_seed(0)
    together, alone = ([torch.zeros(shape) for shape in SHAPES] for _ in range(2))
    optimizers = [soap(weights, 0.02, one_sided) for weights in (together, *([w] for w in alone))]
    for step in range(14):
        for number, pair in enumerate(zip(together, alone, strict=True)):
            gradient = torch.randn(SHAPES[number]) * torch.arange(1, SHAPES[number][-1] + 1)
            for weight in pair:  # One matrix misses some steps, and leaves its stack.
                weight.grad = None if number == 1 and step % 5 == 2 else gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    for found, expected in zip(together, alone, strict=True):
        assert expected.abs().mean() > 0.01
        assert (found - expected).abs().max() < 0.05 * expected.abs().max()


@pytest.mark.parametrize("one_sided", [False, True])
def test_it_beats_adam_on_correlated_inputs(one_sided):
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(16, 16)).Q * torch.logspace(0, -2, 16)
    x, target = mixing @ torch.randn(16, 256), torch.randn(8, 16)

    def error_after_training(make):
        weight = torch.zeros(8, 16, requires_grad=True)
        optimizer = make([weight])
        for _ in range(150):
            optimizer.zero_grad()
            ((weight - target) @ x).square().mean().backward()
            optimizer.step()
        return (weight - target).square().mean()

    with_adam = error_after_training(lambda weights: torch.optim.Adam(weights, 0.05))
    assert error_after_training(lambda weights: soap(weights, 0.05, one_sided)) < 0.2 * with_adam


@pytest.mark.parametrize("rank", [0, 1, 20, 200])
def test_the_qr_decomposition_for_cuda_equals_pytorchs_even_for_a_singular_covariance(rank):
    torch.manual_seed(0)
    gradients = torch.randn(3, 96, rank) * torch.logspace(0, -3, 96)[:, None]
    matrices = gradients @ gradients.mT / max(rank, 1) + 1e-8 * torch.eye(96)
    found, expected = _cholesky_qr(matrices), torch.linalg.qr(matrices.double()).Q.float()
    assert ((expected.mT @ found).abs() - torch.eye(96)).abs().max() < 1e-4
