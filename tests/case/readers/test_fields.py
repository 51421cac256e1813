"""Fields from files."""

import numpy as np
import pytest
import tifffile

import gpu_pnp as pnp
from gpu_pnp.case.readers.npy import open_numpy
from gpu_pnp.case.readers.tiff import open_tiff
from gpu_pnp.examples import example_text
from support import cell, example, host

VOXELS = np.random.default_rng(0).integers(1, 4, (5, 3, 7))


def read(spec, cells=VOXELS.shape, **changes):
    species = [{"name": "a", "valence": 0, "initial": spec}]
    case = pnp.Case(grid={"cells": cells}, medium={"kappa": 1}, species=species, time={"end": 1})
    return host(pnp.Simulation(case.updated(changes), "numpy").concentration)[0]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<f2", "u1", ">i2", ">u8"])
def test_npy_and_npz_in_any_byte_order_memory_order_and_type(tmp_path, dtype, order):
    values = VOXELS.astype(dtype, order)
    np.save(tmp_path / "a.npy", values)
    np.savez_compressed(tmp_path / "a.npz", other=[1], wanted=values.T)
    assert (read({"file": tmp_path / "a.npy"}) == VOXELS).all()
    assert (read({"file": tmp_path / "a.npz", "key": "wanted", "axes": "ZYX"}) == VOXELS).all()
    assert (open_numpy(tmp_path / "a.npz", "wanted", "zyx").read(slice(1, 4)) == VOXELS[1:4]).all()
    assert (open_numpy(tmp_path / "a.npy", None, "xyz").read(slice(2, 5)) == VOXELS[2:5]).all()


@pytest.mark.parametrize("style", ["plain", "zlib", "imagej", "big-endian", "page by page"])
def test_tiff_stacks(tmp_path, style):
    path, stack = tmp_path / "scan.TIF", VOXELS.T.astype("uint16")
    options = {
        "zlib": {"compression": "zlib"},
        "imagej": {"imagej": True},
        "big-endian": {"byteorder": ">"},
    }
    for part in stack if style == "page by page" else [stack]:
        tifffile.imwrite(
            path, part, append=part.ndim == 2, photometric="minisblack", **options.get(style, {})
        )
    assert (read({"file": path, "axes": "zyx"}) == VOXELS).all()
    assert (read({"file": path, "axes": "zyx", "labels": [1, 3]}) == (VOXELS != 2)).all()
    assert (
        read({"file": path, "axes": "zyx", "values": {"1": 5, "2": 10, "3": 15}}) == 5 * VOXELS
    ).all()
    assert (open_tiff(path, "zyx").read(slice(1, 3)) == VOXELS[1:3]).all()


def test_paths_are_relative_to_the_case_file(tmp_path):
    (tmp_path / "data").mkdir()
    np.save(tmp_path / "data" / "d.npy", np.full(400, 1.33e-5))
    spec = "{ file = 'data\\d.npy', unit = 'cm^2/s' }"
    (tmp_path / "c.toml").write_text(example_text("double_layer").replace('"1.33e-9 m^2/s"', spec))
    changes = {"time": {"end": 0.1, "dt": 0.1}}
    found, expected = pnp.load_case(tmp_path / "c.toml", changes), example("double_layer", changes)
    np.testing.assert_allclose(pnp.run(found).concentration, pnp.run(expected).concentration, 1e-12)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_bad_files_are_refused_with_the_cause(tmp_path):
    np.save(tmp_path / "pickled.npy", np.full(VOXELS.shape, Trap()))
    np.save(tmp_path / "good.npy", VOXELS)
    np.save(tmp_path / "turned.npy", VOXELS.T)
    np.savez(tmp_path / "two.npz", a=VOXELS, b=VOXELS)
    tifffile.imwrite(tmp_path / "scan.tif", VOXELS.T.astype("u1"), photometric="minisblack")
    (tmp_path / "short.npy").write_bytes((tmp_path / "good.npy").read_bytes()[:-9])
    for name in ("junk.npy", "junk.npz", "junk.tif", "junk.h5"):
        (tmp_path / name).write_text("junk, and nothing but junk")
    for name, options, cause in [
        ("pickled.npy", {}, "holds object values"),
        ("turned.npy", {}, r"shape \(7, 3, 5\) along x, y, z, but the grid has \(5, 3, 7\)"),
        ("two.npz", {}, "name one with `key`"),
        ("scan.tif", {}, "needs its axis order"),
        ("scan.tif", {"axes": "zy"}, "letters 'xyz'"),
        ("short.npy", {}, "cut short"),
        ("good.npy", {"column": "c"}, "takes no column"),
        ("good.npy", {"values": {1: 0, 2: 0}}, "label 3"),
        ("junk.npy", {}, "magic"),
        ("junk.npz", {}, "cannot be read"),
        ("junk.tif", {"axes": "zyx"}, "not a TIFF"),
        ("junk.h5", {}, "no known type"),
    ]:
        with pytest.raises(pnp.InputError, match=f"species.a.initial: .*{name} .*{cause}"):
            read({"file": tmp_path / name, **options})
    with pytest.raises(pnp.InputError, match="several labels"):
        read(1, **{"medium.solid": {"file": tmp_path / "good.npy"}})


PROFILE = "x,c\n0,1.5\n0.5,2.5\n1,0.5\n"
SPREADSHEETS = {
    "clean": PROFILE,
    "no heading": PROFILE[4:],
    "title rows": "Run 7, second try\n\n" + PROFILE,
    "semicolons and decimal commas": PROFILE.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + PROFILE.replace(",", ";"),
    "quoted decimal commas": 'x,c\n"0","1,5"\n"0,5","2,5"\n"1","0,5"\n',
    "UTF-16 with tabs": PROFILE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": ("Mesuré à 25 °C\n" + PROFILE).encode("cp1252"),
    "spaces and comments": "# x c\n" + PROFILE[4:].replace(",", "   ") + "# end\n",
    "empty rows and columns": "".join(f",{line},,\n,,,\n" for line in PROFILE.splitlines()),
    "position last, and remarks": "c,note,x\n1.5,start,0\n2.5,,0.5\n0.5,end,1\n",
    "falling order": "X,C\n1,0.5\n0.5,2.5\n0,1.5",
}


def from_csv(tmp_path, content, cells=(4,), **options):
    (tmp_path / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read({"file": tmp_path / "p.csv", **options}, cells)


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_csv_as_spreadsheets_save_it(tmp_path, name):
    assert from_csv(tmp_path, SPREADSHEETS[name]).tolist() == [1.75, 2.25, 2.0, 1.0]


def test_csv_columns_axes_and_units(tmp_path):
    found = from_csv(tmp_path, "y;Na;Cl\n0;9;1,000\n1;9;3,000\n", (3, 2), column="cl", decimal=",")
    assert found.tolist() == [[1.5, 2.5]] * 3
    (tmp_path / "p.csv").write_text("x (µm),c [M]\n0,0\n0.1,0.0001\n", encoding="utf-8")
    sim = pnp.Simulation(
        example("double_layer", {"species.*.initial": {"file": tmp_path / "p.csv"}})
    )
    np.testing.assert_allclose(host(sim.concentration)[0], (np.arange(400) + 0.5) / 4000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;c\n0;1,234\n1;2,500\n", "line 2: in '1,234' the ',' may mark decimals or thousands"),
        ("x;c\n0;1,5\n1;2.5\n", "line 3: '2.5' is not a number with a decimal comma"),
        (PROFILE + "2,n/a\n", "line 5: 'n/a' is not a number"),
        ("x,c\n-1,n/a\n0,1\n1,1\n", "line 2"),
        (PROFILE + "2\n", "line 5 has 1 values"),
        (PROFILE + "1,7\n", "different position"),
        ("x,c\n0,1\n0.5,1\n", "covers x from 0 to 0.5"),
        ("x,a,b\n0,1,2\n1,1,2\n", "name one with `column`"),
        ("x,c\n0,\n0.1,1\n1,1\n", "line 2"),
        ("x,c\n0,1\n0,5,1\n1,1\n", "line 3 has 3 values, not 2"),
        ("x (nm),c\n0,1\n1,1\n", r"no \[units\] table"),
        ("", "no rows"),
    ],
)
def test_doubtful_csv_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(pnp.InputError, match=cause):
        from_csv(tmp_path, content)


def test_an_earlier_result_starts_a_new_run(tmp_path):
    case, path = (
        cell(21, 4, 2.0, time={"end": 0.4, "dt": 0.1}, output={"every": 0.2}),
        tmp_path / "a.zarr",
    )
    first = pnp.run(case, path)
    rest = case.updated({"species.*.initial": {"file": path, "index": 1}, "time.end": 0.2})
    np.testing.assert_allclose(pnp.run(rest).concentration[-1], first.concentration[-1], rtol=1e-10)
    with pytest.raises(pnp.InputError, match="is an input of this case"):
        pnp.run(rest, path, overwrite=True)
    with pytest.raises(pnp.InputError, match="3 saved fields, so no index 3"):
        case.updated({"species.plus.initial": {"file": path, "index": 3}})


def test_an_earlier_result_in_other_units_is_converted(tmp_path):
    case = example("double_layer", {"time.end": 0})
    pnp.run(case, tmp_path / "a.zarr")
    molar = case.updated(
        {"units.concentration": "M", "species.*.initial": {"file": tmp_path / "a.zarr"}}
    )
    assert host(pnp.Simulation(molar).concentration) == pytest.approx(1e-4)
