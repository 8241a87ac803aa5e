"""The factors and their inverse, against the Fisher matrix from one backward pass per step."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from toys import assert_close, flat

from sb3_ev.optim.factors import WIDEST, Factor
from sb3_ev.optim.kfac import KFAC, Damping


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def measured(network, run, n_steps, chunks=(slice(None),)):
    curvature = KFAC(network, list(network.parameters()), n_steps)
    for rows in chunks:
        with curvature.watching():
            outputs = run(rows)
        curvature.add(outputs)
    return curvature


def jacobian(outputs, parameters):
    return torch.stack([flat(torch.autograd.grad(output, parameters, retain_graph=True)) for output in outputs])


def kronecker(curvature, layer):
    """The layer's curvature over its weights, as the factors have it."""
    mean, inputs, outputs = curvature.factors[layer]
    return torch.kron(outputs.matrix, inputs.matrix + torch.outer(mean, mean))


@pytest.mark.parametrize("chunks", [[slice(None)], [slice(3), slice(3, None)]])
def test_one_layer_on_one_input_has_the_exact_fisher_matrix(chunks):
    layer, x, p = nn.Linear(2, 3), torch.tensor([0.5, -2.0]), torch.tensor([0.2, 0.3, 0.5])
    layer.bias.data = p.log() - layer.weight.data @ x
    actions = torch.tensor([0] * 2 + [1] * 3 + [2] * 5)

    def log_probs(rows):
        return layer(x.expand(10, 2)[rows]).log_softmax(1).gather(1, actions[rows, None])[:, 0]

    fisher = torch.kron(p.diag() - torch.outer(p, p), torch.outer(x, x))
    assert_close(kronecker(measured(layer, log_probs, 10, chunks), layer), fisher)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (nn.Conv2d(2, 3, (2, 3), dilation=(2, 1)), (2, 3, 3)),
        lambda: (nn.Conv1d(2, 3, 3, stride=5, padding=1, padding_mode="circular"), (2, 4)),
        lambda: (nn.Conv3d(1, 2, 2), (1, 2, 2, 2)),
    ],
)
def test_a_kernel_with_one_place_on_one_input_is_exact(make):
    layer, shape = make()
    x, mixes = torch.randn(1, *shape).expand(6, *shape), torch.randn(6, layer.out_channels)

    def run(rows):
        return (layer(x).flatten(1) * mixes).sum(1)

    scores = jacobian(run(None), [layer.weight])
    assert_close(kronecker(measured(layer, run, 6), layer), scores.T @ scores / 6)


def test_the_inputs_of_a_convolution_are_its_patches():
    layer, x = nn.Conv2d(2, 1, 3, stride=2, padding=1), torch.randn(4, 2, 7, 6)
    mean, inputs, _ = measured(layer, lambda rows: layer(x).sum((1, 2, 3)), 4).factors[layer]
    patches = nn.functional.unfold(x, 3, padding=1, stride=2).transpose(1, 2).flatten(0, 1)
    assert_close(mean, patches.mean(0))
    assert_close(inputs.matrix, patches.T.cov(correction=0))


def test_with_no_damping_a_linear_fit_takes_one_step():
    layer, x, y = nn.Linear(3, 1), torch.randn(50, 3) * torch.tensor([1, 30, 0.1]) + 2, torch.randn(50)
    curvature = measured(layer, lambda rows: layer(x)[:, 0], 50)
    parameters = list(layer.parameters())
    gradients = torch.autograd.grad((layer(x)[:, 0] - y).square().mean() / 2, parameters)
    direction = curvature.inverse(Damping(1e-9, 0, 0, 0.1))(dict(zip(parameters, gradients, strict=True)))
    best = torch.linalg.lstsq(torch.cat([x, torch.ones(50, 1)], 1).double(), y.double()[:, None]).solution
    assert_close(flat(p - direction[p] for p in parameters), best.flatten().float(), 1e-3)


@given(n_rows=st.integers(1, 40), width=st.sampled_from([1, 7, WIDEST + 1]))
def test_a_factors_inverse_equals_a_dense_solve(n_rows, width):
    rows, damping, right = torch.randn(n_rows, width), torch.rand(width) + 0.1, torch.randn(width, 2)
    expected = torch.linalg.solve(rows.T @ rows / n_rows + damping.diag(), right)
    assert_close(Factor(rows, 1 / n_rows).inverse(damping)(right), expected, 1e-3)


def test_a_wide_factor_decomposes_nothing_of_its_width(monkeypatch):
    sizes, decompose = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: sizes.append(len(matrix)) or decompose(matrix))
    factor, right = Factor(torch.randn(900, 3136), 1 / 900), torch.randn(3136, 1)
    assert (right.T @ factor.inverse(torch.tensor(0.3))(right)).item() > 0
    assert (factor.matrix, sizes) == (None, [512])


def test_any_other_parameter_gets_a_diagonal():
    network = nn.ParameterList([torch.ones(2000)])
    (scale,), sizes = network, torch.tensor([1.0, 10.0]).repeat(1000)
    # Each step moves one entry, so the true matrix is diagonal, and every probe finds it exactly.
    curvature = measured(network, lambda rows: scale * sizes, 2000)
    direction = curvature.inverse(Damping(0, 0, 0, 0.1))({scale: torch.ones(2000)})[scale]
    diagonal = sizes.square() / 2000
    assert_close(direction / direction[0], (diagonal[0] + diagonal.mean()) / (diagonal + diagonal.mean()))
