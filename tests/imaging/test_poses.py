import torch

from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, POSES, TRANSPOSE, apply_pose, pose_orders, undo_pose

IMAGE = torch.arange(6).view(2, 3)


def test_the_bits_flip_and_then_transpose():
    assert apply_pose(IMAGE, FLIP_COLUMNS).tolist() == [[2, 1, 0], [5, 4, 3]]
    assert apply_pose(IMAGE, FLIP_ROWS).tolist() == [[3, 4, 5], [0, 1, 2]]
    assert apply_pose(IMAGE, FLIP_COLUMNS | TRANSPOSE).tolist() == [[2, 5], [1, 4], [0, 3]]


def test_the_poses_are_all_flips_and_turns():
    expected = [image.rot90(turns).tolist() for image in (IMAGE, IMAGE.flip(0)) for turns in range(4)]
    assert sorted(apply_pose(IMAGE, pose).tolist() for pose in range(POSES)) == sorted(expected)


def test_undoing_restores_a_batch():
    batch = torch.arange(120).view(2, 3, 4, 5)
    assert all(torch.equal(undo_pose(apply_pose(batch, pose), pose), batch) for pose in range(POSES))


def test_orders_pose_a_flattened_window():
    window = torch.rand(5, 5)
    for pose, order in enumerate(pose_orders(5)):
        assert torch.equal(window.flatten()[order], apply_pose(window, pose).flatten())
