import json
import mmap
import shutil
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest
import torch
import xgboost

import lsr_torch
from lsr_torch.benchmark import parts, timing
from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.contenders import Contender
from lsr_torch.benchmark.memory import peak_bytes
from lsr_torch.benchmark.onnx_runtime import peer_graph, session_of
from lsr_torch.benchmark.plot import quality_figure
from lsr_torch.benchmark.race import INT8_NOTE, add_speeds, race
from lsr_torch.benchmark.text import report_text
from lsr_torch.benchmark.variants import growing_variants
from lsr_torch.benchmark.xgboost_trees import Boosters, booster_from_forest, trees_alone, with_xgboost
from lsr_torch.datasets.scene import scene
from lsr_torch.evaluation import evaluate
from lsr_torch.evaluation.published import peer_psnr
from lsr_torch.figures import save_figure
from lsr_torch.imaging.colour import to_luma
from lsr_torch.imaging.resize import enlarge
from lsr_torch.media import write_image
from lsr_torch.peers.shapes import SHAPES, peer_network
from lsr_torch.trees import forest_from_xgboost

CPU = torch.device("cpu")
PAPER, CASCADE = (Path(__file__).parents[1] / "fixtures" / f"format1_{f}.safetensors" for f in ("paper", "cascade"))
TINY = ("--size", "64x48", "--crop", 24, "--rounds", 1, "--frames", 1)


@pytest.fixture(autouse=True)
def single_calls(monkeypatch):
    monkeypatch.setattr(timing, "TURN_CALLS", 1)


def only_peers(monkeypatch, *names):
    monkeypatch.setattr("lsr_torch.benchmark.peer_contenders.SHAPES", {name: SHAPES[name] for name in names})


@pytest.fixture
def luma(photo):
    return to_luma(photo[..., 60:100, 150:210])


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only by `clock.append(seconds)`."""
    ticks = []
    monkeypatch.setattr(timing, "perf_counter", lambda: sum(ticks))
    return ticks


def test_calls_take_turns_and_slow_ones_sit_out(clock, monkeypatch):
    monkeypatch.setattr(timing, "TURN_CALLS", 16)
    quick, slow = 1 / 16, 1.0
    times = timing.time_in_turns({"quick": lambda: clock.append(quick), "slow": lambda: clock.append(slow)}, 3, CPU)
    assert clock == [quick, quick, slow, quick, quick, quick, quick]
    assert times == {"quick": [quick] * 6, "slow": [slow]}


def test_the_clock_waits_for_a_gpu(clock, monkeypatch):
    queued = [5.0]  # Earlier work, which is not this call's.
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda device: clock.append(queued.pop()))
    assert timing.time_in_turns({"call": lambda: queued.append(2.0)}, 1, torch.device("cuda")) == {"call": [2.0]}


def arena_of(models, size=(40, 50), crop=16):
    return Arena(models, 2, CPU, size, crop, rounds=3, frames=2)


def test_times_are_medians_for_an_output_pixel(clock):
    arena, seconds = arena_of({}), iter([9.0, 0.25, 0.125, 0.5])  # The first call warms up.
    (found,) = arena.time({"job": Job(lambda lr: clock.append(next(seconds)), arena.luma)}).values()
    assert (found.ns_per_pixel, found.fastest_ns, found.slowest_ns, found.runs) == (125_000, 62_500, 250_000, 3)


def test_ratios_of_size_and_colour(clock):
    arena = arena_of({"model": lambda lr: clock.append(lr.numel() / 2**16)})
    assert parts.size(arena)[0]["ratio"] == pytest.approx(1)
    assert parts.colour(arena)[0]["ratio"] == pytest.approx(3)


def test_the_share_of_choosing(clock, monkeypatch):
    monkeypatch.setattr(parts, "choose_for_picture", lambda frames, _: clock.append(frames[0].pixels.size / 2**20))
    arena = arena_of({"model": lambda lr: clock.append(lr.numel() / 2**16)})
    (row,) = parts.choosing(arena)
    assert [each["share"] for each in (row, *row["sizes"])] == pytest.approx([1 / 16] * 5)
    assert [each["height"] for each in (row, *row["sizes"])] == [40, 8, 20, 40, 120]


def test_a_peers_fastest_runtime_is_held_against_our_time_on_the_same_input(clock):
    arena = arena_of({})

    def job(seconds, lr):
        return Job(lambda _: clock.append(seconds), lr)

    rows = race(
        arena,
        [
            Contender("ours", "model", "numba", job(1, arena.luma), also={"rgb_ns": job(2, arena.rgb)}),
            Contender("grey", "peer", "torch", job(8, arena.luma)),
            Contender("grey", "peer", "openvino", job(3, arena.luma)),
            Contender("colour", "peer", "torch", job(10, arena.rgb)),
            Contender("colour", "peer", "openvino", job(12, arena.rgb)),
        ],
    )
    add_speeds(rows)
    assert [row["fastest_runtime"] for row in rows] == [False, False, True, True, False]
    assert rows[0]["speed_over_fastest"] == {"grey": 3, "colour": 5}
    assert rows[0]["speed_over"] == {"grey": 8, "colour": 10}
    assert rows[1]["speed_over_fastest"] == {"grey": 3 / 8}


def test_the_start_is_timed_against_importing_torch(lsr, clock, monkeypatch):
    def run(command, **options):
        upscales = command[1:3] == ["-m", "lsr_torch"]
        clock.append(3 if upscales else 2)
        status, out, err = lsr(*command[3:], "--model", CASCADE) if upscales else (0, "", "")
        return subprocess.CompletedProcess(command, status, out, err)

    monkeypatch.setattr("lsr_torch.benchmark.startup.subprocess.run", run)
    assert parts.startup(arena_of({})) == [{"import_seconds": 2, "upscale_seconds": 3, "added_seconds": 1}]


def test_one_thread_against_all(clock):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        (row,) = parts.threads(arena_of({"model": lambda lr: clock.append(0.25 / torch.get_num_threads())}))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert row["speed_up"] == pytest.approx(2)


def test_the_scene_is_mirrored_not_stretched():
    wide = scene(2, (512, 1024))
    assert wide.shape == (1, 3, 256, 512)
    assert (wide[..., :256] - scene(2)).abs().max() < 1.5 / 255
    assert (wide - wide.flip(-1)).abs().max() < 1.5 / 255


def test_the_crop_is_as_hard_as_the_frame():
    arena = arena_of({}, (360, 640), 128)
    assert arena.crop.shape == (1, 1, 64, 64)
    assert abs(arena.hard_pixels(arena.crop).mean() - arena.hard_pixels(arena.luma).mean()) < 0.04


def test_peak_memory_counts_what_a_call_touches():
    def fill():
        block = mmap.mmap(-1, 40 * 2**20)
        np.frombuffer(block, np.uint8)[:] = 1
        return block

    assert peak_bytes(fill, CPU) / 2**20 == pytest.approx(40, abs=4)


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("SRCNN", 57_184),
        ("FSRCNN", 13_528),
        ("SESR-M3", 8_912),
        ("SESR-M5", 13_520),
        ("SESR-M11", 27_344),
        ("SESR-XL", 105_376),
        ("VDSR", 664_704),
        ("ECBSR-M4C16", 11_376),
        ("ECBSR-M4C32", 41_184),
        ("ECBSR-M6C40", 91_800),
        ("ETDS-M", 59_616),
        ("ETDS-L", 151_632),
    ],
)
def test_peers_have_their_shapes(name, weights):
    state = torch.get_rng_state()
    assert sum(p.numel() for p in peer_network(name, 2).parameters() if p.ndim == 4) == weights
    channels = 3 if name.startswith(("ECBSR", "ETDS")) else 1
    assert peer_network(name, 3)(torch.zeros(1, channels, 5, 7)).shape == (1, channels, 15, 21)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("name", SHAPES)
def test_a_peer_gives_the_same_under_onnx_runtime(name, luma):
    pytest.importorskip("onnxruntime")
    network, lr = peer_network(name, 3), luma.repeat(1, SHAPES[name].channels, 1, 1)
    torch.testing.assert_close(session_of(peer_graph(network))(lr), network(lr), atol=1e-5, rtol=0)


def test_a_rebuilt_booster_is_the_one_that_was_trained():
    codes = np.random.default_rng(0).integers(0, 255, (400, 5), dtype=np.uint8)
    target = np.sin(codes[:, 0] / 40) + (codes[:, 3] > 200)
    settings = {"max_depth": 6, "min_child_weight": 30, "base_score": 0, "nthread": 1}  # Many branches end early.
    trained = xgboost.train(settings, xgboost.DMatrix(codes, target), 8)
    rebuilt = booster_from_forest(forest_from_xgboost(trained, depth=6, coded=True), 0)
    np.testing.assert_allclose(rebuilt.inplace_predict(codes), trained.inplace_predict(codes), atol=1e-6)
    assert [tree.count("leaf") for tree in rebuilt.get_dump()] == [tree.count("leaf") for tree in trained.get_dump()]


def test_xgboost_predicts_as_the_forest_in_every_cluster():
    forest, random = lsr_torch.load(PAPER).network.hard.forest, torch.Generator().manual_seed(0)
    codes = torch.randint(255, (500, forest.inputs), dtype=torch.uint8, generator=random)
    clusters = torch.randint(2, (500,), generator=random)
    torch.testing.assert_close(Boosters(forest)(codes, clusters), forest(codes, clusters), atol=1e-4, rtol=0)


def test_the_model_gives_the_same_through_xgboost(luma):
    model = lsr_torch.load(PAPER, backend="torch")
    boosted = with_xgboost(model)
    torch.testing.assert_close(boosted(luma), model(luma), atol=1e-6, rtol=0)
    easy, *hard = trees_alone(boosted, luma)(luma)
    assert [len(rows) for rows in hard] == [arena_of({}).hard_pixels(luma).sum()] * 2
    assert len(easy) + len(hard[0]) == luma.numel() * 4


def test_the_last_variants_are_the_whole_model(tiny_file, luma):
    model = lsr_torch.load(tiny_file)
    expected = model(luma)
    *lesser, network, whole = (run(luma) for run in growing_variants(model).values())
    assert torch.equal(whole, expected)
    assert torch.equal(network.clamp(0, 1), expected)
    assert not any(torch.equal(a, b) for a, b in zip(lesser, [*lesser[1:], network], strict=True))


def test_the_variant_with_no_pixels_only_interpolates(luma):
    run = growing_variants(lsr_torch.load(PAPER))["easy or hard, and fusion"]
    torch.testing.assert_close(run(luma), enlarge(luma, 2, "lanczos"))


def test_published_figures_go_by_the_sets_name():
    found = peer_psnr("data/B100", 2)
    assert (found["SRCNN"], found["ETDS-L"], "SESR-M3" in found) == (31.36, 31.98, False)
    assert peer_psnr("Set5", 2).keys() == peer_psnr("Urban100", 2).keys() == SHAPES.keys()
    assert peer_psnr("mine", 2) == peer_psnr("Set5", 8) == {}


def test_a_whole_run(lsr, tmp_path, photo, monkeypatch):
    only_peers(monkeypatch, "SRCNN", "SESR-M3", "ECBSR-M4C16")
    write_image(tmp_path / "Set5" / "a.png", photo[0, :, 60:120, 150:230])
    odd = tmp_path / "$\\frac$.safetensors"
    odd.write_bytes(CASCADE.read_bytes())
    asked = ("compare", "steps", "threads", "size", "colour", "choosing")
    chosen = [word for part in asked for word in ("--part", part)]
    quality = ("--quality", tmp_path / "Set5", "--plot", tmp_path / "plot.png")
    options = (*TINY, *chosen, *quality, "--device", "cpu", "--threads", 2, "--json")
    status, out, _ = lsr("bench", "--model", PAPER, "--model", odd, *options)
    report = json.loads(out)
    assert status == 0

    others = ("onnxruntime", "openvino")
    sizes = [(row["name"], row["backend"], row["width"]) for row in report["compare"] if row["backend"] not in others]
    assert sizes == [
        (PAPER.stem, "numba", 64),
        *((PAPER.stem, backend, 24) for backend in ("torch", "xgboost", "xgboost")),
        *[(odd.stem, "numba", 64), (odd.stem, "torch", 24), ("Lanczos", "torch", 64)],
        *[("SRCNN", "torch", 24), ("SESR-M3", "torch", 64), ("ECBSR-M4C16", "torch", 64)],
    ]
    first, srcnn = report["compare"][0], report["compare"][7]
    assert first["speed_over"]["SRCNN"] == pytest.approx(srcnn["ns_per_pixel"] / first["ns_per_pixel"])
    assert sum(row["share"] for row in report["steps"]) == pytest.approx(2)
    scores = {row["name"]: (row["psnr"], row["source"]) for row in report["quality"]["scores"]}
    assert scores[PAPER.stem] == (evaluate(lsr_torch.load(PAPER), tmp_path / "Set5").psnr, "measured")
    assert scores["SRCNN"] == (36.66, "published")
    assert "Slow contenders get a 24x24 crop" in report_text(report)

    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    on_luma, on_rgb = (
        {line.get_label(): line.get_xydata().tolist() for line in axes.lines} for axes in quality_figure(report).axes
    )
    assert on_luma["Model file, measured PSNR"][0] == [first["ns_per_pixel"], scores[PAPER.stem][0]]
    assert on_rgb["Model file, measured PSNR"][0] == [first["rgb_ns"], scores[PAPER.stem][0]]
    least = min(row["ns_per_pixel"] for row in report["compare"] if row["name"] == "ECBSR-M4C16")
    assert [points for label, points in on_rgb.items() if "published" in label] == [[[least, 37.18]]]
    assert (INT8_NOTE in report_text(report)) == any(row["int8"] for row in report["compare"])

    report["quality"] |= {"set": "$\\frac$", "scores": report["quality"]["scores"][:3]}
    save_figure(figure := quality_figure(report), tmp_path / "plot.svg")
    assert {"SRCNN (time only)", "SESR-M3 (time only)"} < {text.get_text() for text in figure.axes[0].texts}


def test_each_curve_joins_what_nothing_faster_beats():
    ours = {"best": (90, 37.5), "fast": (20, 37.1), "balanced": (54, 37.39), "photo": (80, 36.0), "v2": (300, 36.5)}
    theirs = {"SRCNN": (800, 36.66), "SESR-M5": (56, 37.39), "SESR-M3": (40, 37.21), "VDSR": (9000, 37.53)}
    groups = [("model", "measured", ours), ("peer", "published", theirs)]
    rows = [
        {"name": name, "kind": kind, "source": source, "colour": "luma", "ns_per_pixel": time, "psnr": psnr}
        | {"fastest_runtime": kind == "peer", "int8": name == "SESR-M5"}
        for kind, source, members in groups
        for name, (time, psnr) in members.items()
    ]
    setting = {"machine": {"gpu": "a GPU"}, "image": {"width": 2, "height": 2}, "scale": 2}
    axes, _ = quality_figure(setting | {"compare": rows, "quality": {"set": "Set5", "scores": rows}}).axes
    assert [list(line.get_xdata()) for line in axes.lines if line.get_gid()] == [[20, 54, 90], [40, 56, 9000]]
    assert {text.get_text() for text in axes.texts} == {*ours, *theirs} - {"photo"}
    boxes = [text.get_window_extent() for text in axes.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_the_models_are_timed_on_a_users_pictures(lsr, tmp_path, monkeypatch):
    only_peers(monkeypatch, "ECBSR-M4C16")
    write_image(tmp_path / "flat.png", torch.zeros(3, 9, 7))
    busy = torch.zeros(1, 200, 200)
    busy[:, 70:130, 60:140] = (torch.arange(80) // 4 % 2).float()  # Only the middle is used.
    write_image(tmp_path / "busy.png", busy)
    pictures = ("--image", tmp_path / "flat.png", "--image", tmp_path / "busy.png")
    report = json.loads(lsr("bench", "--model", CASCADE, *TINY, "--part", "compare", *pictures, "--json")[1])
    assert [(each["name"], each["hard_share"]) for each in report["pictures"]] == [("flat.png", 0), ("busy.png", 1)]
    rows = [(row["image"], row["width"], list(row["speed_over_fastest"])) for row in report["compare"][:3]]
    assert rows == [(image, 64, ["ECBSR-M4C16"]) for image in (None, "flat.png", "busy.png")]
    assert all(words in report_text(report) for words in (f"{CASCADE.stem}  busy.png", "Our speed on busy.png"))


def test_kernels_that_fall_back_are_not_credited(lsr, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setitem(sys.modules, "lsr_torch.kernels.triton.paper", None)  # They fail, as with no C compiler.
    monkeypatch.setattr("lsr_torch.kernels.self_check._verdicts", {})
    only_peers(monkeypatch)
    monkeypatch.setattr("lsr_torch.peers.files.load", lambda source, *_: lsr_torch.load(source, backend="triton"))
    with pytest.warns(RuntimeWarning, match="reference runs instead"):
        out = lsr("bench", "--model", PAPER, *TINY, "--part", "compare", "--device", "cpu", "--json")[1]
    report = json.loads(out)
    assert [row["backend"] for row in report["compare"] if row["kind"] == "model"] == ["torch", "xgboost", "xgboost"]
    assert f"{PAPER.stem} is timed on the torch reference: the Triton kernels failed" in report_text(report)


def test_the_video_part(lsr):
    pytest.importorskip("av")
    status, out, _ = lsr("bench", "--model", CASCADE, *TINY, "--part", "video")
    assert status == 0
    assert all(words in out for words in ("32x24", "without encoder", "FFmpeg Lanczos"))


def test_the_onnx_part_crops_for_the_papers_model(lsr, monkeypatch):
    pytest.importorskip("onnxruntime")
    # Exporting is slow, and has its own tests.
    monkeypatch.setattr("lsr_torch.benchmark.contenders.model_sessions", lambda model: (model, model))
    _, out, _ = lsr("bench", "--model", PAPER, "--model", CASCADE, *TINY, "--part", "onnx", "--device", "cpu", "--json")
    rows = [(row["backend"], row["width"]) for row in json.loads(out)["onnx"]]
    assert rows == [("numba", 64), ("onnxruntime", 24), ("numba", 64), ("onnxruntime", 64)]

    out = lsr("bench", "--model", PAPER, "--model", CASCADE, "--exported", CASCADE, *TINY, "--part", "onnx")[1]
    assert PAPER.stem not in out and "On one thread" in out


def test_a_part_that_cannot_run_says_why(lsr, monkeypatch):
    monkeypatch.setattr("lsr_torch.extras.find_spec", lambda name: None)
    chosen = ("--part", "threads", "--part", "video", "--part", "onnx")
    status, out, _ = lsr("bench", "--model", CASCADE, *TINY, *chosen, "--threads", 1)
    assert status == 1
    assert all(words in out for words in ("Skipped threads", "lsr-torch[video]", "lsr-torch[onnx]"))


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--size", "720p"], 2, "such as 1280x720"),
        (["--size", "0x9", "--model", CASCADE], 2, "at least 2 pixels"),
        (["--plot", "a.png"], 2, "--quality"),
        (["--plot", "a.doc", "--quality", "."], 2, "png, svg, pdf"),
        (["--quality", "nowhere", "--model", CASCADE, *TINY], 1, "no such file"),
        (["--image", "a.png", "--part", "steps"], 2, "needs the compare part"),
        (["--image", "a.png", "--model", CASCADE], 1, "a.png"),
        (["--exported", "fast"], 2, "needs the onnx part, the c part"),
        (["--exported", "fast", "--model", CASCADE, "--part", "c"], 2, "fast is not among the models"),
        (["--model", "nothing"], 1, "no such file"),
        (["--model", CASCADE, "--scale", 3], 2, "has scale 2"),
        (["--scale", 7], 2, "no shipped model"),
        (["--device", "cuda:99"], 2, "GPUs"),
    ],
)
def test_bad_input_is_refused(lsr, arguments, status, message):
    code, out, err = lsr("bench", *arguments)
    assert (code, out) == (status, "")
    assert message in err


@pytest.mark.cuda
def test_on_a_gpu(lsr):
    status, out, _ = lsr("bench", "--model", PAPER, "--model", CASCADE, *TINY, "--device", "cuda", "--json")
    rows = [row for row in json.loads(out)["compare"] if row["device"] == "cuda"]
    assert status == 0
    assert {row["backend"] for row in rows} == {"triton", "torch"}
    assert all(row["peak_mib"] >= 64 * 48 * 4 / 2**20 for row in rows)


def test_the_c_part_times_cascades_beside_their_kernels(lsr, monkeypatch):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    call = ("bench", "--model", PAPER, "--model", CASCADE, *TINY, "--part", "c", "--device", "cpu")
    threads = set()
    monkeypatch.setattr(timing, "perf_counter", lambda: threads.add(torch.get_num_threads()) or perf_counter())
    rows = json.loads(lsr(*call, "--threads", 2, "--json")[1])["c"]
    assert threads == {1}
    ways = [(backend, detail) for detail in ("", "RGB") for backend in ("numba", "C, gcc")]
    assert [(row["backend"], row["detail"]) for row in rows if row["kind"] == "model"] == ways
    assert rows[1]["over_kernels"] == rows[1]["ns_per_pixel"] / rows[0]["ns_per_pixel"]

    monkeypatch.setenv("PATH", "")
    status, out, _ = lsr(*call)
    assert status == 1 and "Skipped c: Running the C export needs a C compiler" in out
