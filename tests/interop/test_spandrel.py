import importlib
import sys

import pytest
import torch
from torch.testing import assert_close

import lsr_torch

spandrel = pytest.importorskip("spandrel")


@pytest.fixture
def loader():
    from lsr_torch.interop.spandrel import register

    registry = spandrel.ArchRegistry()
    registry.add(*(support for support in spandrel.MAIN_REGISTRY if support.architecture.id != "LSR"))
    register(registry)
    return spandrel.ModelLoader(registry=registry)


def test_spandrel_loads_and_runs_our_files(loader, tiny_file, photo):
    model, described, lr = lsr_torch.load(tiny_file), loader.load_from_file(tiny_file), photo[..., 90:101, 200:213]
    assert (described.architecture.name, described.purpose, described.scale) == ("LSR", "SR", 2)
    assert described.device == torch.device("cpu")
    assert_close(described(lr), model(lr), rtol=0, atol=0)
    assert_close(described.half()(lr.half()), model(lr.half()), rtol=0, atol=0)


def test_other_weights_are_not_taken_for_ours(loader):
    with pytest.raises(spandrel.UnsupportedModelError):
        loader.load_from_state_dict({"network.settings": torch.zeros(2), "network.weight": torch.zeros(3)})


def test_registering_twice_in_the_main_registry(tiny_file):
    from lsr_torch.interop.spandrel import register

    register()
    register()
    assert isinstance(spandrel.ModelLoader().load_from_file(tiny_file).model, lsr_torch.LSR)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "spandrel", None)
    monkeypatch.delitem(sys.modules, "lsr_torch.interop.spandrel", raising=False)
    with pytest.raises(ImportError, match=r"lsr-torch\[spandrel\]"):
        importlib.import_module("lsr_torch.interop.spandrel")
