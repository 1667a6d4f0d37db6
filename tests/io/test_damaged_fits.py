"""A saved fit opens whole or raises `InputError`, and what it claims of its size is not trusted."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.io import _archive, _members
from jaxbayes.io._archive import read_archive, write_archive

pytestmark = pytest.mark.quick
SAVED = Path(__file__).parents[1] / "saved"
NAMES = "changes", "curve-seasonal", "deconvolution", "density", "model", "selection"
CURVE, MODEL = SAVED / "curve-v2.jaxbayes", SAVED / "model-v2.jaxbayes"
every_family = pytest.mark.parametrize(
    "source", [SAVED / f"{name}-v2.jaxbayes" for name in NAMES], ids=NAMES
)


@pytest.fixture
def changed(tmp_path):
    """Copies a file, with some members replaced, and without those that are None."""

    def copy(source, changes, method=zipfile.ZIP_STORED):
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "bad", "w", method) as new:
            for name, content in ({n: old.read(n) for n in old.namelist()} | changes).items():
                if content is not None:
                    new.writestr(name, content)
        return tmp_path / "bad"

    return copy


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def refuse(path, reason="damaged"):
    with pytest.raises(jb.InputError, match=reason) as refusal:
        jb.load(path)
    assert str(refusal.value).isprintable()


@every_family
def test_a_flipped_bit_is_refused_or_changes_nothing(source, tmp_path):
    whole, rng, refused = source.read_bytes(), np.random.default_rng(0), 0
    with zipfile.ZipFile(source) as archive:
        directory = rng.integers(archive.start_dir, len(whole), 30)
    for place in [*directory, *rng.integers(0, len(whole), 10)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        (tmp_path / "bad").write_bytes(flipped)
        try:
            jb.load(tmp_path / "bad")
        except jb.InputError:
            refused += 1
        else:
            np.testing.assert_equal(read_archive(tmp_path / "bad"), read_archive(source))
    assert refused >= 10


def test_an_entry_that_swallows_the_later_ones_is_refused(tmp_path):
    whole = bytearray(CURVE.read_bytes())
    entry = whole.rindex(b"PK\x01\x02", 0, whole.rindex(b"PK\x01\x02"))
    whole[entry + 33] = 1  # The high byte of the length of its comment
    (tmp_path / "bad").write_bytes(whole)
    refuse(tmp_path / "bad", "list of members is broken")


@every_family
def test_an_array_that_is_lost_renamed_or_of_another_form_is_refused(source, changed):
    for name, array in read_archive(source)[1].items():
        member = f"{name}.npy"
        refuse(changed(source, {member: None}))
        refuse(changed(source, {member: None, f"x{member}": npy(array)}))
        refuse(changed(source, {member: npy(array[None])}), "do not agree")
        refuse(changed(source, {member: npy(array.astype(str))}), "not of the kind")


def test_a_file_lists_its_arrays_so_that_an_optional_one_is_missed(changed, tmp_path):
    jb.load(SAVED / "curve-v1.jaxbayes").save(tmp_path / "fit")
    refuse(changed(tmp_path / "fit", {"data/noise_sd.npy": None}), "noise_sd is missing")


@every_family
def test_a_header_key_that_is_lost_or_of_another_type_is_refused(source, changed):
    header = read_archive(source)[0]
    for key in header:
        others = {name: value for name, value in header.items() if name != key}
        for bad in others, others | {key: [[]]}:
            refuse(changed(source, {"header.json": json.dumps(bad)}))
    refuse(changed(source, {"header.json": json.dumps(header | {"settings": {}})}), "lacks")


@pytest.mark.parametrize("depth", [100, 100_000])
def test_a_deeply_nested_header_is_refused(changed, depth):
    text = json.dumps(read_archive(CURVE)[0])[:-1] + f', "more": {"[" * depth}{"]" * depth}}}'
    refuse(changed(CURVE, {"header.json": text}), "nested too deeply")


def test_an_index_or_a_time_zone_that_points_nowhere_is_refused(changed):
    header, arrays = read_archive(source := SAVED / "changes-v2.jaxbayes")
    refuse(changed(source, {"changes/row.npy": npy(arrays["changes/row"] + 99)}), "points outside")
    header["x_unit"]["timezone"] = "Nowhere/Special"
    refuse(changed(source, {"header.json": json.dumps(header)}))


def test_huge_claims_are_refused_before_anything_is_read(changed, monkeypatch):
    monkeypatch.setattr(_archive, "_SMALL_ARRAYS", 10**6)
    monkeypatch.setattr(_members, "_SMALL_HEADER", 10**6)
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    zeros = npy(np.zeros(10**6))
    bombs = {
        "claims the shape": {"data/y.npy": claim.getvalue()},
        "but holds": {"data/y.npy": npy(np.zeros(60)) + zeros},
        "array header": {"data/y.npy": b"\x93NUMPY\x02\x00\xff\xff\xff\x7f" + zeros},
        "do not agree": {"data/y.npy": zeros},
        "it expands from": {"data/x.npy": zeros, "data/y.npy": zeros},
        "header expands from": {"header.json": b" " * len(zeros)},
    }
    for reason, members in bombs.items():
        path, load = changed(CURVE, members, zipfile.ZIP_DEFLATED), jb.load
        tracemalloc.start()
        with pytest.raises(jb.InputError, match=reason):
            load(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < len(zeros) / 4
    refuse(changed(CURVE, {}, zipfile.ZIP_BZIP2), "unknown method")


def test_a_column_may_be_named_by_any_whole_number(changed):
    source = SAVED / "density-v2.jaxbayes"
    header, _ = read_archive(source)
    header["order"][header["order"].index(header["sources"][0]["name"])] = 10**20
    header["sources"][0]["name"] = 10**20
    fit = jb.load(changed(source, {"header.json": json.dumps(header)}))
    assert fit._result.encoding.sources[0].name == 10**20


def test_a_deterministic_site_may_expand_by_any_amount(tmp_path, monkeypatch):
    monkeypatch.setattr(_archive, "_SMALL_ARRAYS", 0)
    monkeypatch.setattr(_archive, "_MOST_RATIO", 10)
    header, arrays = read_archive(MODEL)
    header["sites"].append("flat")
    write_archive(tmp_path / "fit", header, arrays | {"samples/4": np.zeros((2, 100, 1000))})
    assert jb.load(tmp_path / "fit").samples["flat"].shape == (2, 100, 1000)


def test_predict_names_the_damage_in_one_line(changed, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("x\n1\n2\n")
    path = changed(CURVE, {"data/y.npy": npy(np.zeros(60)).replace(b"'shape':", b"'shape'\x1b")})
    assert main(["predict", str(path), str(tmp_path / "new.csv")]) == 2
    out, err = capsys.readouterr()
    assert (out, "damaged" in err, err[:-1].isprintable()) == ("", True, True)
