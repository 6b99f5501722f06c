import json
from pathlib import Path

import pytest
import torch

import lsr_torch
from lsr_torch.imaging.colour import to_luma
from lsr_torch.inspection.appendix import Cost, appendix_costs
from lsr_torch.inspection.kernel_counts import kernel_operations
from lsr_torch.inspection.maps import LEFT_OUT, cluster_map, pose_maps
from lsr_torch.inspection.summary import LONGEST_SIDE, inspected_image
from lsr_torch.media import write_image
from lsr_torch.models.card import Card
from lsr_torch.models.paper import PaperNetwork, padded_ilr

FIXTURES = Path(__file__).parents[1] / "fixtures"


def tiny(family):
    return lsr_torch.load(FIXTURES / f"format1_{family}.safetensors")


def network_of_config(name):
    config = lsr_torch.load_config(name)
    shape = {"types", "features", "clusters", "trees", "depth", "fusion"}
    branches = {key: getattr(config, key).model_dump(include=shape) for key in ("easy", "hard")}
    return PaperNetwork(scale=2, variance_threshold=180, hog_cell=3, **branches)


@pytest.fixture
def half_flat():
    """Noise on the left, and one grey on the right."""
    image = torch.rand(1, 1, 32, 128, generator=torch.Generator().manual_seed(0))
    image[..., 64:] = 0.5
    return image


@pytest.mark.parametrize(("name", "operations", "parameters"), [("v1", 9278, 773_617), ("v2", 3834, 770_239)])
def test_the_papers_settings_give_the_papers_totals(name, operations, parameters):
    total = sum(appendix_costs(network_of_config(name)).values(), Cost())
    assert (round(total.operations), total.parameters) == (operations, parameters)


def test_the_appendix_formulas_on_a_cascade():
    # Two stages, each with 61 taps, 16 coefficients, 8 components, a 4x4 window and two trees of depth 3.
    assert appendix_costs(tiny("cascade").network) == {
        "start filter": Cost(97, 4 * 49),
        "projection": Cost(2 * 121 * 16 / 4, 2 * 61 * 16),
        "trees": Cost(2 * (2 * 3 + 2 * 31 * 8 + 8) / 4, 2 * 2 * (2 * 7 + 8 * 16 * 8)),
        "decoding and blending": Cost(2 * (15 * 16 + 16) / 4, 2 * 8 * 16),
    }


def test_the_papers_kernel_counts_follow_the_pixels_that_reach_the_trees(half_flat):
    network = tiny("paper").network
    for branch in (network.easy, network.hard):
        branch.forest.features.zero_()
        branch.forest.thresholds.zero_()
    counts, shares = kernel_operations(network, half_flat)
    assert 0.5 < shares["hard"] < 0.55
    assert shares["easy"] < 0.03
    # A branch has one distinct split, and its six trees grow to 63 nodes. Hard pixels take two poses.
    easy, hard = (44 * len(branch.selected) + 2 + 6 * 158 for branch in (network.easy, network.hard))
    assert counts["trees"] == pytest.approx(easy * shares["easy"] + 2 * hard * shares["hard"])
    all_hard, _ = kernel_operations(network, half_flat[..., :64])
    assert all_hard["representations"] == 2 * 2 * network.hard.filters.count_nonzero()


def test_the_cascades_kernel_counts_leave_out_flat_cells(half_flat):
    counts, shares = kernel_operations(tiny("cascade").network, half_flat)
    assert len(shares) == 2
    assert all(0.5 <= share < 0.55 for share in shares.values())
    assert counts["projection"] == pytest.approx(sum(shares.values()) * 2 * 61 * 16 / 4)


def test_a_flat_image_reaches_no_tree(tiny_file):
    counts, shares = kernel_operations(lsr_torch.load(tiny_file).network, torch.full((1, 1, 8, 8), 0.3))
    assert counts["trees"] == 0
    assert not any(shares.values())


def test_the_cluster_map_marks_the_pixels_that_the_branch_changes(photo):
    branch, ilr = tiny("paper").network.hard, padded_ilr(to_luma(photo[..., 60:120, 150:230]), 2)
    clusters = cluster_map(branch, ilr)
    assert clusters.unique().tolist() == [LEFT_OUT, 0, 1]
    assert torch.equal(clusters != LEFT_OUT, branch.predict(ilr)[0, 0] != 0)


def test_the_pose_map_transposes_where_the_gradient_runs_down():
    ramp = torch.linspace(0, 1, 24).expand(1, 1, 24, 24)
    across, down = (next(pose_maps(tiny("cascade").network, image))[6:-6, 6:-6] for image in (ramp, ramp.mT))
    assert ((across >= 0) & (across < 4)).all()
    assert (down >= 4).all()


def test_a_large_image_is_cut_to_its_middle(tmp_path):
    strip = torch.zeros(1, 4, LONGEST_SIDE)
    strip[..., LONGEST_SIDE // 4 : -LONGEST_SIDE // 4] = 1
    write_image(tmp_path / "strip.png", strip)
    assert torch.equal(inspected_image(tmp_path / "strip.png", 2), torch.ones(1, 1, 4, LONGEST_SIDE // 2))


@pytest.fixture
def image(tmp_path, photo):
    write_image(path := tmp_path / "$\\frac$.png", photo[0, :, 60:100, 150:210])
    return path


def test_info_as_json_with_plots(lsr, tiny_file, image, tmp_path):
    status, out, _ = lsr("info", tiny_file, "--json", "--image", image, "--plots", tmp_path / "plots")
    info, model = json.loads(out), lsr_torch.load(tiny_file)
    assert status == 0
    assert (info["config"], info["data"], info["images"]) == (model.card.config, ["T91"], 91)
    assert info["file_bytes"] == tiny_file.stat().st_size
    assert info["appendix"]["parameters"] == sum(step["parameters"] for step in info["appendix"]["steps"].values())
    assert info["code"]["operations"] == round(sum(info["code"]["steps"].values()))
    expected = {
        "paper": ["clusters", "easy_hard", "filters_easy", "filters_hard", "rft"],
        "cascade": ["bases", "decoders", "flat", "poses", "start_filter"],
    }
    assert sorted(path.stem for path in (tmp_path / "plots").iterdir()) == expected[info["family"]]


def test_info_finds_a_shipped_models_file(lsr, image):
    status, out, _ = lsr("info", "fast", "--image", image)
    assert status == 0
    assert f"{lsr_torch.models.shipped.shipped_path('fast', 2).stat().st_size:,} bytes" in out


@pytest.mark.parametrize(
    ("card", "shown"), [(Card(), "Training data: not recorded"), (Card({"a\x1b": 1}, ["x\x1b[2J"], 1), r"x\x1b[2J")]
)
def test_info_shows_any_card_as_text(lsr, image, tmp_path, card, shown):
    model = tiny("cascade")
    model.card = card
    lsr_torch.save(model, tmp_path / "mine.safetensors")
    status, out, _ = lsr("info", tmp_path / "mine.safetensors", "--image", image)
    assert status == 0
    assert shown in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["nothing"], 1, "no such file"),
        (["fast", "--scale", 7], 2, "not 7"),
        (["fast", "--image", "no.png"], 1, "no.png"),
    ],
)
def test_info_refuses_bad_input(lsr, arguments, status, message):
    code, out, err = lsr("info", *arguments)
    assert (code, out) == (status, "")
    assert message in err
