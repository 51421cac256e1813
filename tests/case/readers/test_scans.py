"""Scans in the forms that instruments and image tools save them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpu_pnp as pnp
from support import initial_field, physical

SCAN = np.random.default_rng(0).choice(np.array([0, 90, 255], "u1"), (5, 7, 12))  # x, y, z
STACK = SCAN.T


def solid(spec, grid=None):
    case = physical(grid=grid or {"voxel_size": "0.4 um"}, medium__solid=spec)
    return initial_field(case) == 0


def save_slices(folder, suffix, stack=STACK, name="slice{}"):
    folder.mkdir(exist_ok=True)
    for number, picture in enumerate(stack):
        Image.fromarray(picture).save(folder / f"{name.format(number + 1)}{suffix}")
    return folder


@pytest.mark.parametrize("suffix", [".png", ".TIF", ".bmp"])
@pytest.mark.parametrize("colour", [False, True])
def test_a_folder_of_slices_is_read_in_natural_order(tmp_path, suffix, colour):
    folder = save_slices(tmp_path, suffix, np.stack([STACK] * 3, -1) if colour else STACK, "s2_{}")
    (folder / ".DS_Store").touch()
    assert (solid({"file": folder, "axes": "zyx", "labels": [90]}) == (SCAN == 90)).all()


def test_what_else_a_folder_holds_is_named_or_refused(tmp_path):
    spec = {"file": save_slices(tmp_path, ".png"), "axes": "zyx", "labels": [90]}
    Image.new("L", (3, 3)).save(tmp_path / "preview.png")
    with pytest.warns(pnp.PnpWarning, match="12 slices. .* passed over: preview.png"):
        solid(spec)
    (tmp_path / "preview.png").replace(tmp_path / "slice12.png")
    with pytest.raises(pnp.InputError, match=r"slice12.png, which is \(3, 3\)"):
        solid(spec)
    (tmp_path / "slice5.png").unlink()
    with pytest.raises(pnp.InputError, match=r"slice4.png and slice6.png, which have a gap"):
        solid(spec)
    with pytest.raises(pnp.InputError, match="Keep one numbered series"):
        solid(spec | {"file": save_slices(tmp_path, ".png", name="mask{}")})


def test_a_changed_slice_stops_a_resume(tmp_path):
    spec = {"file": save_slices(tmp_path / "s", ".png"), "axes": "zyx", "labels": [90]}
    case = physical(grid={"voxel_size": 1}, medium__solid=spec, time__end=0)
    pnp.run(case, tmp_path / "r.zarr")
    pnp.run(case, tmp_path / "r.zarr", resume=True)
    save_slices(tmp_path / "s", ".png", STACK[:1, ::-1])
    with pytest.raises(pnp.InputError, match=r"differs in medium\.solid"):
        pnp.run(case, tmp_path / "r.zarr", resume=True)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "I;16", "1"])
def test_one_picture(tmp_path, mode):
    picture = Image.fromarray(np.where(STACK[0] == 90, 255, 0).astype("u1")).convert(mode)
    picture.save(tmp_path / "a.png")
    assert (solid({"file": tmp_path / "a.png", "axes": "yx"}) == (SCAN[..., 0] == 90)).all()


TIFFS = {
    "LZW": (STACK, {"compression": "lzw", "photometric": "minisblack"}),
    "PackBits": (STACK, {"compression": "packbits", "photometric": "minisblack"}),
    "grey RGB": (np.stack([STACK] * 3, -1), {"photometric": "rgb"}),
    "planar RGB": (np.stack([STACK] * 3, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "compressed RGB": (np.stack([STACK] * 3, -1), {"photometric": "rgb", "compression": "lzw"}),
    "one channel of a hyperstack": (STACK[None, :, None], {"photometric": "minisblack"}),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff_stacks_of_other_kinds(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", TIFFS[name][0], **TIFFS[name][1])
    assert (solid({"file": tmp_path / "a.tif", "axes": "zyx", "labels": 90}) == (SCAN == 90)).all()


def test_three_planes_that_were_saved_as_colours_are_still_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    found = solid({"file": tmp_path / "a.tif", "axes": "zyx", "labels": 90}, {"cells": [5, 7, 3]})
    assert (found == (SCAN[..., :3] == 90)).all()


@pytest.mark.parametrize(
    ("stack", "options"),
    [
        (STACK[4:5], {"axes": "yx"}),
        (STACK[4:5], {"axes": "zyx"}),
        (STACK[4], {"axes": "zyx"}),
        (STACK, {"axes": "zyx", "crop": {"z": [4, 5]}}),
    ],
)
def test_one_page_of_a_stack_on_a_2d_grid(tmp_path, stack, options):
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack")
    found = solid({"file": tmp_path / "a.tif", "labels": 90, **options}, {"cells": [5, 7]})
    assert (found == (SCAN[..., 4] == 90)).all()


@pytest.mark.parametrize(
    ("stated", "dtype"), [("uint8", "u1"), (">uint16", ">u2"), (np.float32, "<f4")]
)
def test_raw_volumes(tmp_path, stated, dtype):
    STACK.astype(dtype).tofile(tmp_path / "a.raw")
    spec = {"file": tmp_path / "a.raw", "axes": "zyx", "dtype": stated, "labels": 90}
    assert (solid(spec | {"shape": STACK.shape}) == (SCAN == 90)).all()
    assert (solid(spec, {"cells": SCAN.shape}) == (SCAN == 90)).all()


@pytest.mark.parametrize(
    ("threshold", "taken"), [(90, [90, 255]), (90.5, [255]), ([-1, 100], [0, 90])]
)
@pytest.mark.parametrize("axes", ["xyz", "zyx", "yzx"])
def test_a_threshold_and_a_crop(tmp_path, threshold, taken, axes):
    np.save(tmp_path / "a.npy", SCAN.transpose(["xyz".index(axis) for axis in axes]))
    spec = {"file": tmp_path / "a.npy", "axes": axes, "crop": {"X": [1, 4], "z": [2, 9]}}
    assert (solid(spec | {"threshold": threshold}) == np.isin(SCAN[1:4, :, 2:9], taken)).all()


def test_the_grid_is_taken_from_a_scan_or_an_array(tmp_path):
    np.save(tmp_path / "a.npy", SCAN[..., 0] == 90)
    body = {"name": "grain", "region": {"file": tmp_path / "a.npy"}}
    for changes in ({"solid": body}, {"medium__solid": SCAN[..., 0] == 90}):
        result = pnp.steady(physical(grid={"voxel_size": ["0.4 um", 100]}, **changes))
        assert (result.solid.shape, result.attrs["grid_spacing"]) == (
            (5, 7),
            pytest.approx([400, 100]),
        )
    assert pnp.steady(physical(grid={"voxel_size": 3, "cells": 5})).x[-1] == 13.5


def test_a_scan_that_would_be_misread_is_refused_with_what_it_holds(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, photometric="minisblack")
    np.save(tmp_path / "grey.npy", np.arange(420.0).reshape(SCAN.shape))
    tifffile.imwrite(tmp_path / "two.tif", np.stack([STACK] * 2, 1), imagej=True)
    Image.fromarray(STACK[:3].T).save(tmp_path / "colour.png")
    STACK.tofile(tmp_path / "a.raw")
    for name, options, cause in [
        ("a.tif", {"labels": [1]}, "holds the labels 0, 90, 255, and not the label 1"),
        ("a.tif", {}, r"several labels \(0, 90, 255\)"),
        ("a.tif", {"threshold": 300}, "0, 90, 255, so `threshold` takes none of it"),
        ("a.tif", {"threshold": 1, "labels": 1}, "not both"),
        ("a.tif", {"crop": {"x": [0, 6]}}, "has 5 voxels along x"),
        ("a.tif", {"crop": [0, 4]}, "for each axis"),
        ("a.tif", {"axes": "yx"}, "To take one page"),
        ("grey.npy", {}, "many values from 0 to 419.*`threshold`"),
        ("two.tif", {}, "one channel at one time"),
        ("colour.png", {"axes": "yx"}, "is in colour"),
        ("a.raw", {"shape": STACK.shape}, "needs its type"),
        ("a.raw", {"dtype": "uint8"}, "needs its `shape`"),
        ("a.raw", {"dtype": "uint16", "shape": STACK.shape}, "has 420 bytes, but .* take 840"),
    ]:
        with pytest.raises(pnp.InputError, match=f"medium.solid.*{cause}"):
            solid({"file": tmp_path / name, "axes": "zyx", **options})
    with pytest.warns(pnp.PnpWarning, match="and not the label 7"):
        solid({"file": tmp_path / "a.tif", "axes": "zyx", "labels": [7, 90]})
    with pytest.raises(pnp.InputError, match=r"remove grid\.size"):
        solid(SCAN > 0, {"voxel_size": 1, "size": 5})
    with pytest.raises(pnp.InputError, match="or a scan or an array"):
        solid("x < 1")
