"""The parts that follow a paper alone, each against a slow statement of its equation."""

import cmath
import itertools
import math

import pytest
import torch
import torch.nn.functional as F

from lic_zoo import components
from lic_zoo.interfaces import Layout, View

HEIGHT, WIDTH = 5, 6
LAYOUT = Layout(slices=(4, 8), passes=2, hyper_channels=6)
PLACES = list(itertools.product(range(HEIGHT), range(WIDTH)))
ANCHORS = [(row, column) for row, column in PLACES if (row + column) % 2]
OTHERS = [place for place in PLACES if place not in ANCHORS]


@pytest.fixture(autouse=True)
def _seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def random_map(channels):
    return torch.randn(1, channels, HEIGHT, WIDTH)


def only(x, places):
    kept = torch.zeros_like(x)
    for row, column in places:
        kept[:, :, row, column] = x[:, :, row, column]
    return kept


def second_pass(index):
    slices = tuple(3 * random_map(width) for width in LAYOUT.slices[:index])
    anchors = only(3 * random_map(LAYOUT.slices[index]), ANCHORS)
    mask = only(torch.ones(1, 1, HEIGHT, WIDTH), OTHERS)
    symbols = tuple(values.round() for values in slices)
    hyper, rate = random_map(LAYOUT.hyper_channels), torch.zeros(1)
    known = 1 - mask
    places = [each.flatten().nonzero()[:, 0] for each in (mask, known)]
    so_far = anchors, anchors.round()
    return View(index, 1, hyper, slices, symbols, *so_far, mask, rate, {}, known, *places, known)


def shaken(module):
    for parameter in module.parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    return module.eval()


def at(x, place):
    """Return the channels at a position, or zeros outside the map."""
    return x[0, :, place[0], place[1]] if place in PLACES else torch.zeros(x.shape[1])


def close(actual, expected):
    return (actual - expected).abs().max() < 1e-4 * expected.abs().max()


def gate(layer, x):
    first, _, spatial = layer.expand
    value, switch = spatial(F.gelu(first(x))).chunk(2, dim=1)
    return layer.project(value * F.gelu(switch))


def attended(network, sources, asking, answering, weigh):
    """Return a global context from `weigh(query, keys, place)`, which weighs one head's keys."""
    queries, keys, values = (
        layer(source)
        for layer, source in zip(
            (network.queries, network.keys, network.values), sources, strict=True
        )
    )
    mixed = torch.zeros_like(values)
    for head in range(2):
        q, k, v, out = (x.chunk(2, dim=1)[head] for x in (queries, keys, values, mixed))
        every_key = torch.stack([at(k, place) for place in answering])
        for place in asking:
            weights = weigh(at(q, place), every_key, place)
            terms = (w * at(v, other) for w, other in zip(weights, answering, strict=True))
            out[0, :, place[0], place[1]] = sum(terms)
    return network.reprojection(mixed)


def softmax_attention(query, keys, place):
    return (keys @ query / math.sqrt(len(query))).softmax(0)


def linear_attention(query, keys, place):
    return keys.softmax(0) @ query.softmax(0)


@pytest.mark.parametrize("exclude", [0, 2, 3, 9])
def test_quadratic_intra_attends_beyond_the_local_window(exclude):
    def beyond_the_window(query, keys, place):
        far = [max(abs(place[0] - r), abs(place[1] - c)) > exclude for r, c in ANCHORS]
        weights = (keys @ query / math.sqrt(len(query))).double().exp() * torch.tensor(far)
        return (weights / weights.sum()).float() if any(far) else weights.float()

    context, view = (
        shaken(components.QuadraticIntraContext(LAYOUT, exclude=exclude)),
        second_pass(1),
    )
    network, previous = context.network(view), view.slices[0]
    sources = only(previous, OTHERS), only(previous, ANCHORS), view.anchors
    t = attended(network, sources, OTHERS, ANCHORS, beyond_the_window)
    assert close(context(view), t + network.mlp(t))


def test_quadratic_inter_attends_from_the_anchors_to_the_previous_slice():
    context, view = shaken(components.QuadraticInterContext(LAYOUT)), second_pass(1)
    network, previous = context.network(view), view.slices[0]
    t = attended(network, (view.anchors, previous, previous), ANCHORS, PLACES, softmax_attention)
    assert close(context(view), t + network.mlp(t))


def test_the_guided_context_takes_its_map_from_the_hyperprior():
    context, view = shaken(components.HyperGuidedContext(LAYOUT)), second_pass(0)
    network, sources = context.network(view), (view.hyper, view.hyper, view.anchors)
    t = attended(network, sources, OTHERS, ANCHORS, linear_attention)
    norm, layer = network.mlp
    assert close(context(view), t + gate(layer, norm(t)))
    assert context.width(1) == 0


def test_the_stacked_checkerboard_alternates_between_the_two_halves():
    context, view = shaken(components.StackedCheckerboardContext(LAYOUT)), second_pass(1)
    x = view.anchors
    for number, layer in enumerate(context.network(view)[::2]):
        x = F.gelu(x) if number else x
        out = torch.zeros(1, layer.out_channels, HEIGHT, WIDTH)
        for row, column in PLACES:
            out[0, :, row, column] = layer.bias + sum(
                layer.weight[:, :, down + 2, across + 2] @ at(x, (row + down, column + across))
                for down, across in itertools.product(range(-2, 3), repeat=2)
                if (down + across) % 2
            )
        x = out
    assert close(context(view), x)


def rope_logit(query, key, down, across, bases):
    """Each pair of channels is a complex number, turned by the distance between the two cells."""
    size, half = len(query), len(query) // 2
    total = 0
    for pair in range(half):
        angle = across * bases[0] ** (-2 * pair / size) + down * bases[1] ** (-2 * pair / size)
        q, k = complex(query[pair], query[pair + half]), complex(key[pair], key[pair + half])
        total += (q * cmath.exp(1j * angle) * k.conjugate()).real
    return total / math.sqrt(size)


def fused_window(network, qkv, centre):
    cells = [(centre[0] + r, centre[1] + c) for r, c in itertools.product((-1, 0, 1), repeat=2)]
    bases = network.log_bases.exp().tolist()
    total = network.fusion.bias.clone()
    for number, cell in enumerate(cells):
        seen = [other for other in cells if cell not in ANCHORS or other in ANCHORS]
        heads = []
        for head in range(2):
            q, k, v = (part[:, head::2] for part in qkv)
            logits = [
                rope_logit(at(q, cell), at(k, other), cell[0] - other[0], cell[1] - other[1], bases)
                for other in seen
            ]
            values = torch.stack([at(v, other) for other in seen])
            heads.append(torch.tensor(logits).softmax(0) @ values)
        total += network.fusion.weight[:, :, number // 3, number % 3] @ torch.cat(heads)
    return total


@pytest.mark.parametrize("centres", ["all", "coded"])
def test_rope_depends_on_relative_positions_and_ends_in_the_gate(centres):
    options = {"position": "rope", "window": 3, "feed_forward": "gate", "centres": centres}
    context, view = shaken(components.WindowAttentionContext(LAYOUT, **options)), second_pass(1)
    network = context.network(view)
    network.log_bases.copy_(torch.tensor([3.0, 20.0]).log())
    qkv = network.qkv(network.norm1(view.anchors)).chunk(3, dim=1)
    fused = torch.zeros(1, 16, HEIGHT, WIDTH)
    for row, column in PLACES if centres == "all" else OTHERS:
        fused[0, :, row, column] = fused_window(network, qkv, (row, column))
    t = network.project(fused)
    assert close(context(view), t + gate(network.mlp, network.norm2(t)))


def test_window_attention_keeps_its_values_and_gradients_in_bfloat16():
    context, view = shaken(components.WindowAttentionContext(LAYOUT, window=3)), second_pass(1)
    learned, pull, found = list(context.network(view).parameters()), random_map(16), []
    for amp in (False, True):
        with torch.enable_grad(), torch.autocast("cpu", torch.bfloat16, enabled=amp):
            output = context(view).float()
            found.append([output, *torch.autograd.grad(output, learned, pull)])
    for full, half in zip(*found, strict=True):
        assert (half - full).norm() < 0.05 * full.norm()


def test_reweighting_is_attention_among_channels():
    wrapper, x = shaken(components.Reweighting([0, 5])), random_map(5)
    network = wrapper.networks["1"]
    queries, keys, values = network.qkv(x)[0].chunk(3)
    t = x.clone()
    for channel, query in enumerate(queries):
        cosines = torch.stack([(query * key).sum() / query.norm() / key.norm() for key in keys])
        for weight, value in zip((network.temperature * cosines).softmax(0), values, strict=True):
            t[0, channel] += weight * value
    assert close(wrapper(second_pass(1), x), t + gate(network.gate, network.norm(t)))


@pytest.mark.parametrize("correction", ["free", "rescue"])
def test_the_skip_predictor_corrects_the_threshold_rule(correction):
    skip = components.GuidedSkip(LAYOUT, threshold=0.2, correction=correction)
    view, scale = second_pass(1), (random_map(8) - 1.5).exp()
    guess = 3 * torch.log(torch.maximum(scale, torch.tensor(0.11)) / 0.2)
    assert (skip(view, scale) - guess).abs().max() < 0.02
    sizes = [torch.log(1 + part.abs()) for part in (*view.symbols, view.anchor_symbols)]
    inputs = torch.cat([only(guess.tanh(), OTHERS), view.hyper, *sizes], dim=1)
    learned = shaken(skip).networks[1][1](inputs)
    if correction == "rescue":
        learned = torch.log1p(torch.exp(learned.double() - 4)).float()
        assert (skip(view, scale) >= guess).all()
    assert close(skip(view, scale), guess + learned)


@pytest.mark.parametrize("beta", [0.6, 1.0, 1.37, 2.0, 3.2])
@pytest.mark.parametrize("scale", [0.11, 0.9, 30.0])
def test_the_generalized_gaussian_is_the_integral_of_its_density(beta, scale):
    alpha = scale * math.sqrt(math.gamma(1 / beta) / math.gamma(3 / beta))
    offsets = torch.tensor([0, 0.3, -1, 2, -scale, 3 * scale])
    points = offsets[:, None].double() + torch.linspace(-0.5, 0.5, 20_001, dtype=torch.float64)
    density = beta / (2 * alpha * math.gamma(1 / beta)) * (-((points.abs() / alpha) ** beta)).exp()
    parameters = [torch.full_like(offsets, value) for value in (scale, math.log(beta / 2))]
    actual = components.GeneralizedGaussian().likelihood(offsets, parameters[0], parameters[1:])
    expected = torch.trapezoid(density, points).float()
    torch.testing.assert_close(actual, expected, rtol=5e-3, atol=2e-6)
