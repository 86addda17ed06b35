"""An .npz file with a wrong entry is refused by that entry's name."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gpusdp
from gpusdp.generators import random_lmi

STORED = sorted((Path(__file__).parents[1] / "stored").glob("format-*/*.npz"))
# A problem needs all of its entries. A result from another solver may lack these.
OPTIONAL = r"(dual_)?objective|iterations|errors|backend|[xyu]|history\..*"


def refusal(path):
    with pytest.raises(ValueError) as caught:
        gpusdp.read(path)
    return str(caught.value).removeprefix(f"{path}: ")


def assert_named(name, tmp_path, arrays):
    np.savez(path := tmp_path / "changed.npz", **arrays)
    assert re.search(rf"(?<![\w.]){re.escape(name)}(?![\w])", refusal(path))


@pytest.fixture(params=STORED, ids=lambda path: path.stem)
def arrays(request):
    gpusdp.read(request.param)
    with np.load(request.param) as stored:
        return dict(stored)


def test_an_unknown_or_misspelt_entry(tmp_path, arrays):
    for name in ("notes", "A.7", "Z.7", "A0.00"):
        assert_named(name, tmp_path, arrays | {name: np.zeros(2)})
    for name in arrays.keys() - {"gpusdp_format", "kind"}:
        renamed = {f"q{key}" if key == name else key: array for key, array in arrays.items()}
        assert_named(f"q{name}", tmp_path, renamed)


def test_a_missing_entry(tmp_path, arrays):
    for name in arrays:
        if not re.fullmatch(OPTIONAL, name):
            assert_named(name, tmp_path, {key: a for key, a in arrays.items() if key != name})


def test_an_entry_of_the_wrong_type(tmp_path, arrays):
    for name, array in arrays.items():
        wrong = np.zeros(array.shape) if array.dtype.kind == "U" else array.astype(str)
        assert_named(name, tmp_path, arrays | {name: wrong})


def test_an_entry_of_the_wrong_shape(tmp_path, arrays):
    for name, array in arrays.items():
        if not name.startswith("history."):
            assert_named(name, tmp_path, arrays | {name: array[None, None]})


def test_an_entry_of_the_wrong_length(tmp_path, arrays):
    for name, array in arrays.items():
        if re.fullmatch(r"diagonal|cones|lengths|errors|.*\.(values|coords|shape)|[AXZ]\.\d", name):
            longer = np.concatenate([array, array[..., :1]], axis=-1)
            assert_named(name, tmp_path, arrays | {name: longer})
        elif name.endswith(".count"):
            assert_named(name, tmp_path, arrays | {name: array + 1})
            assert_named(name, tmp_path, arrays | {name: array - 1})


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_an_entry_that_is_there_twice_or_is_no_array(tmp_path):
    np.save(array := io.BytesIO(), np.ones(2))
    for member, content, message in (
        ("c.npy", array.getvalue(), "'c' is there more than once"),
        ("f", b"text", "'E' is missing"),
        ("offset", b"text", "'offset' is not a NumPy array"),
        ("offset.npy", array.getvalue()[:-3], "'offset' is damaged"),
    ):
        gpusdp.write(path := tmp_path / "p.npz", random_lmi(2, (2,)))
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(member, content)
        assert message in refusal(path)


def test_a_result_that_was_built_from_lists(tmp_path):
    path, Z = tmp_path / "r.npz", [np.eye(2), np.ones(3)]
    gpusdp.write(path, gpusdp.Result(status="optimal", x=[1.0, 2.0], Z=tuple(Z)))
    assert gpusdp.read(path).x.tolist() == [1, 2] and len(gpusdp.read(path).Z) == 2
    # As the first release wrote it.
    listed = {"x.count": 2, "x.0": 1.0, "x.1": 2.0}
    np.savez(path, gpusdp_format=1, kind="result", status="optimal", **listed)
    assert gpusdp.read(path).x.tolist() == [1, 2]
