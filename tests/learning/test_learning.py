import pytest
import torch

from lsr_torch.kernels.cpu import leaf_fitting
from lsr_torch.learning import RFT, KMeans, Moments, elbow, ridge
from lsr_torch.learning.boosting import PartitionGrower
from lsr_torch.learning.leaf_sizes import enforce_smallest_leaf
from lsr_torch.trees import Forest


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_moments_stream_and_project():
    rows, filters = torch.randn(100, 4, dtype=torch.float64) + 50, torch.randn(4, 2, dtype=torch.float64)
    moments = Moments.of(rows[:30]) + Moments.of(rows[30:])
    torch.testing.assert_close(moments.project(filters).covariance, (rows @ filters).T.cov(correction=0))


def test_rft_is_the_papers_loss_at_the_best_cut():
    features = torch.randn(500, 3, dtype=torch.float64)
    target = (features[:, 1] > 0.5) + 0.1 * torch.randn(500, dtype=torch.float64)

    def loss(column):
        sides = [column < column.mean() + column.std() * (edge / 4 - 2) for edge in range(1, 16)]
        return min(sum(len(y) * y.var(correction=0) for y in (target[left], target[~left])) / 500 for left in sides)

    losses = RFT.score(features, target, bins=16)
    torch.testing.assert_close(losses, torch.stack([loss(column) for column in features.T]))
    assert losses.argmin() == 1


def test_rft_of_a_constant_feature_is_the_targets_variance():
    target = torch.randn(50)
    assert RFT.score(torch.ones(50, 1), target).item() == pytest.approx(target.var(correction=0).item())


@pytest.mark.parametrize("shape", [(51,), (51, 2), (49,), (1,)])
def test_rft_refuses_a_target_of_another_length(shape):
    with pytest.raises(RuntimeError, match=f"the target has {shape[0]} samples, but the features have 50"):
        RFT.score(torch.randn(50, 3), torch.randn(shape))


def test_elbow():
    assert elbow(torch.tensor([9.1, 1, 9.2, 5, 9, 9.3, 9.4, 9.5])) == 3
    assert elbow(torch.ones(6)) == 6


def test_kmeans_finds_even_a_rare_cluster():
    centres = torch.tensor([[0.0, 0], [10, 0], [0, 100]])
    points = centres.repeat_interleave(torch.tensor([500, 500, 5]), dim=0) + 0.1 * torch.randn(1005, 2)
    kmeans = KMeans(3, 2).fit(points)
    torch.testing.assert_close(kmeans.centroids[kmeans(centres)], centres, atol=0.2, rtol=0)


def test_kmeans_with_fewer_points_than_clusters():
    torch.testing.assert_close(KMeans(4, 2).fit(torch.ones(2, 2)).centroids, torch.ones(4, 2))


def test_leaves_recover_their_filters_and_an_empty_one_takes_its_parents():
    inputs, reached, truth = torch.randn(3000, 4), torch.randint(3, (3000,)), torch.randn(4, 4, 2)
    targets = (inputs[:, None] @ truth[reached])[:, 0]
    weights = ridge.solve_leaves(ridge.leaf_sums(inputs, targets, reached, 4), torch.eye(4).double()).float()
    torch.testing.assert_close(weights, truth[[0, 1, 2, 2]], atol=0.01, rtol=0)
    assert ridge.leaf_residuals(inputs, targets, reached, weights).abs().max() < 0.02


@pytest.mark.parametrize(("rows", "size", "components"), [(0, 16, 8), (1003, 16, 8), (700, 48, 24)])
def test_cpu_fitting_kernels_match_the_reference(rows, size, components):
    codes = torch.randint(255, (rows, size + 16), dtype=torch.uint8)
    tree = Forest(size + 16, 1, 3, coded=True)
    tree.features.random_(size + 16)
    tree.thresholds.random_(80, 170)
    reached = leaf_fitting.find_leaves(codes, tree)
    assert reached.tolist() == ridge.find_leaves(codes, tree).tolist()
    samples = torch.randint(-9, 9, (rows, size), dtype=torch.int16), torch.randn(rows, components), reached
    weights = torch.randn(8, size, components)
    for name, last in (("leaf_sums", 8), ("leaf_residuals", weights)):
        fast, plain = (getattr(module, name)(*samples, last) for module in (leaf_fitting, ridge))
        torch.testing.assert_close(fast, plain, atol=1e-3, rtol=1e-4)


def leaf_counts(codes, tree):
    return torch.bincount(ridge.find_leaves(codes, tree), minlength=2**tree.depth)


def test_partitions_have_no_small_leaf():
    codes = (torch.randn(4000, 6) * 30 + 128).clamp(0, 254).byte()
    heavy_tailed = torch.randn(4000, 3) ** 5
    counts = leaf_counts(codes, PartitionGrower(codes, depth=6, threads=1).grow(heavy_tailed, seed=0))
    assert counts.count_nonzero() > 16 and counts[counts > 0].min() >= 0.3 * 4000 / 64


@pytest.mark.parametrize(
    ("given", "smallest", "expected"),
    [(50, 10, 50), (3, 10, 10), (98, 10, 90), (3, 60, 0), (98, 60, 255), (255, 10, 255)],
)
def test_a_lopsided_split_moves_inward_or_goes(given, smallest, expected):
    tree = Forest(1, 1, 1, coded=True)
    tree.thresholds.fill_(given)
    enforce_smallest_leaf(tree, torch.arange(100, dtype=torch.uint8)[:, None], smallest)
    assert tree.thresholds.item() == expected
