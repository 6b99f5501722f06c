"""What research code does with a model: counting it, building it from YAML or on no device, and training it."""

from copy import deepcopy
from pathlib import Path

import pytest
import torch
from ruamel.yaml import YAML
from torch.utils.flop_counter import FlopCounterMode, flop_registry

import lsr_torch
from lsr_torch.inspection.kernel_counts import kernel_operations
from lsr_torch.models.shipped import shipped_path


@pytest.fixture
def lr(photo):
    return photo[:, 1:2, 100:140, 180:230]


@pytest.mark.parametrize("sizes", [{}, {"scale": 3, "carry": 2, "shared_structure": True, "lr_window": 3}], ids=str)
def test_a_cascades_operations_are_the_products_of_its_reference_and_its_trees(random_cascade, sizes):
    model, lr = random_cascade(**sizes), torch.zeros(2, 1, 10, 14)
    counted = lsr_torch.count(model, lr).operations
    # Without values the reference skips no cell. Two stages of two trees: 3 comparisons each, and one sum of leaves.
    trees = 2 * (2 * 12 * 16) * (2 * 3 + 16 * 8)
    with FlopCounterMode(display=False) as counter:
        model.to("meta")(lr.to("meta"))
    products, start = counter.get_flop_counts()["Global"], 2 * 7 * 7 * model.scale**2 * lr.numel()
    assert counted == start + products[torch.ops.aten.mm] + products[torch.ops.aten.bmm] + trees


def test_the_papers_operations_follow_the_pixels_that_each_branch_gets(lr):
    model = lsr_torch.load("v2")
    steps, shares = kernel_operations(model.network, lr)
    branches = {name: getattr(model.network, name) for name in shares}
    walks = sum(shares[name] * b.fusion * b.forest.trees * (b.forest.depth + 1) for name, b in branches.items())
    counted = lsr_torch.count(model, lr).operations / (4 * lr.numel())
    assert counted == pytest.approx(steps["representations"] + steps["clusters"] + walks, rel=0.05)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_chroma_stage_is_counted(random_cascade, backend):
    model, rgb = random_cascade(chroma=[2, 1]), torch.zeros(1, 3, 10, 14)
    model.backend = backend
    colour = lsr_torch.count(model, rgb).operations - lsr_torch.count(model, rgb[:, :1]).operations
    assert colour >= lsr_torch.count(model.chroma, rgb).operations > 0


def test_the_backward_pass_is_counted(random_cascade, lr):
    model = random_cascade()
    with FlopCounterMode(display=False) as counter:
        model(lr.clone().requires_grad_()).sum().backward()
    assert counter.get_total_flops() == 3 * lsr_torch.count(model, lr).operations


def test_a_counter_that_is_older_than_the_first_load_counts_the_same(tiny_file, lr, monkeypatch):
    expected = lsr_torch.count(lsr_torch.load(tiny_file), lr).operations
    with monkeypatch.context() as patch:
        for operator in [operator for operator in flop_registry if str(operator).startswith("lsr_torch.")]:
            patch.delitem(flop_registry, operator)
        counter = FlopCounterMode(display=False)
    with counter:
        lsr_torch.load(tiny_file)(lr)
    assert counter.get_total_flops() == expected


def test_values_and_bytes_include_the_trees(lr):
    model = lsr_torch.load("fast")
    counts = lsr_torch.count(model, lr)
    assert counts.values > sum(stage.forest.leaves.numel() for stage in model.network.stages)
    saved = shipped_path("fast", 2).read_bytes()
    header = 8 + int.from_bytes(saved[:8], "little")
    assert counts.bytes == len(saved) - header


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["fast", "v2"])
def test_on_the_meta_device(name):
    real = lsr_torch.load(name)
    with torch.device("meta"):
        models = [lsr_torch.LSR(model=name), lsr_torch.LSR(**real.arguments), lsr_torch.load(name, device="meta")]
    models[1].load_state_dict(models[0].state_dict())
    for model in models:
        sr = model(torch.empty(1, 3, 5, 7, device="meta"))
        assert sr.is_meta and sr.shape == (1, 3, 10, 14)
    models[1].to_empty(device="cpu").load_state_dict(real.state_dict())
    lr = torch.rand(1, 3, 9, 9, generator=torch.Generator().manual_seed(0))
    assert torch.equal(models[1](lr), real(lr))


def test_basicsr_needs_only_a_name_and_a_scale(lr):
    options = YAML(typ="safe").load("network_g: {type: LSR, model: fast, scale: 3}")["network_g"]
    network, shipped = getattr(lsr_torch, options.pop("type"))(**options), lsr_torch.load("fast", 3)
    assert torch.equal(network(lr), shipped(lr))
    network.load_state_dict(shipped.state_dict(), strict=True)
    with pytest.raises(lsr_torch.LSRError, match="with only its scale"):
        lsr_torch.LSR(model="fast", depth=3)


def test_an_unfrozen_cascade_learns_and_keeps_it(random_cascade, lr, tmp_path):
    model = random_cascade(carry=1, shared_structure=True).unfreeze().freeze()  # Its leaves now span all of int8.
    before, names = model(lr), model.state_dict().keys()
    target = torch.nn.functional.interpolate(lr, scale_factor=2)
    optimiser = torch.optim.Adam(model.unfreeze().parameters(), 1e-3)
    torch.testing.assert_close(model(lr), before, rtol=0, atol=1e-4)
    for _ in range(5):
        optimiser.zero_grad()
        (model(lr) - target).square().mean().backward()
        optimiser.step()
    learned = model(lr).detach()
    assert (learned - target).square().mean() < (before - target).square().mean()

    lsr_torch.save(model, tmp_path / "tuned.safetensors")
    assert model(lr).requires_grad, "saving froze the caller's model"
    resumed = lsr_torch.LSR.from_state_dict(model.state_dict())
    assert resumed(lr).requires_grad
    for copy in (resumed, lsr_torch.load(tmp_path / "tuned.safetensors"), model.freeze()):
        torch.testing.assert_close(copy(lr), learned, rtol=0, atol=1e-5)
    assert model.state_dict().keys() == names and not any(weight.requires_grad for weight in model.parameters())


def test_the_papers_model_cannot_be_unfrozen():
    with pytest.raises(lsr_torch.LSRError, match="only a cascade"):
        lsr_torch.load("v2").unfreeze()


@pytest.mark.parametrize("build", [lsr_torch.load, lambda name: lsr_torch.LSR(model=name)], ids=["load", "LSR"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_shipped_name_loads_a_checkpoint_of_an_earlier_releases_shape(build, version, photo):
    earlier = lsr_torch.load(Path(__file__).parents[1] / "fixtures" / f"format{version}_cascade.safetensors")
    parent, lr = deepcopy(torch.nn.Sequential(build("video"))), photo[..., :20, :30]
    parent.load_state_dict(earlier.state_dict(prefix="0."), strict=True)
    assert torch.equal(parent(lr), earlier(lr)) and not parent[0].card.config


@pytest.mark.parametrize("name", ["fast", "video"])
def test_a_shipped_name_keeps_its_tensors_for_its_own_checkpoint_and_refuses_another_scale(name):
    model = lsr_torch.load(name).unfreeze()
    before = list(map(id, model.parameters()))
    model.load_state_dict(model.state_dict())
    model.load_state_dict(model.network.state_dict(prefix="network."), strict=False)
    assert list(map(id, model.parameters())) == before and model.chroma and model.card.config
    with pytest.raises(lsr_torch.LSRError, match="for scale 3, not 2"):
        model.load_state_dict(lsr_torch.load(name, 3).state_dict())
