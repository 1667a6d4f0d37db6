import importlib
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes._moved import NEW_NAMES

SAVED = Path(__file__).parents[1] / "saved"

pytestmark = pytest.mark.quick
VERSION_1 = SAVED / "curve-v1.jaxbayes"


def rewritten(folder, name, content, path=VERSION_1):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(folder / "changed", "w") as target:
        for member in source.namelist():
            target.writestr(member, content if member == name else source.read(member))
    return folder / "changed"


def test_a_loaded_fit_is_the_fit_that_was_saved(step_fit, tmp_path):
    step_fit.save(tmp_path / "fit")
    loaded = jb.load(tmp_path / "fit")
    assert loaded.summary() == step_fit.summary()
    pd.testing.assert_frame_equal(loaded.features(), step_fit.features())
    np.testing.assert_array_equal(loaded.curves([5, 50]), step_fit.curves([5, 50]))
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.jaxbayes")), ids=lambda path: path.stem)
def test_a_fit_can_be_pickled_for_another_process(path):
    fit = jb.load(path)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_file_of_format_version_1_still_opens_whole():
    fit, then = jb.load(VERSION_1), json.loads(VERSION_1.with_suffix(".json").read_text())
    np.testing.assert_allclose(fit.predict(then["x"]), then["mean"], rtol=1e-5)
    np.testing.assert_allclose(fit.interval(then["x"], predictive=True), then["band"], rtol=1e-2)
    assert fit.features()["kernel"].value_counts().to_dict() == then["kernels"]
    (jump,) = fit.summary()["jumps"]
    assert jump["location"][:16] == then["jump"]["location"][:16]
    assert jump["size"] == pytest.approx(then["jump"]["size"], rel=1e-4)
    assert fit.summary()["warnings"] == then["warnings"]
    assert fit.summary()["settings"]["start"] == "flat"
    assert fit.restart_traces().empty


def test_files_of_format_version_2_still_open_whole():
    def opened(name):
        path = VERSION_1.with_stem(name)
        return jb.load(path), json.loads(path.with_suffix(".json").read_text())

    curve, then = opened("curve-v2")
    np.testing.assert_allclose(curve.predict(then["x"]), then["mean"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(curve.summary()["elbos"], then["elbos"])
    assert curve.features()["kernel"].value_counts().to_dict() == then["kernels"]
    assert then["settings"].items() <= curve.summary()["settings"].items()

    selection, then = opened("selection-v2")
    np.testing.assert_allclose(selection.predict(then["rows"]), then["mean"])
    np.testing.assert_allclose(selection.interval(then["rows"]), then["band"])
    assert selection.inclusion_probabilities.to_dict() == then["probabilities"]
    assert selection.credible_sets() == then["credible_sets"]
    assert then["settings"].items() <= selection.summary()["settings"].items()


def test_a_selection_of_counts_with_a_group_and_weights_still_opens_whole():
    fit = jb.load(SAVED / "selection-counts-v2.jaxbayes")
    then = json.loads((SAVED / "selection-counts-v2.json").read_text())
    np.testing.assert_allclose(fit.predict(then["rows"]), then["mean"])
    assert fit.group_probabilities.to_dict() == then["probabilities"]
    assert then["summary"].items() <= fit.summary().items()


def test_saved_changes_still_open_whole():
    fit = jb.load(SAVED / "changes-v2.jaxbayes")
    then = json.loads((SAVED / "changes-v2.json").read_text())
    assert then["summary"].items() <= fit.summary().items()
    np.testing.assert_allclose(fit.counts(), then["counts"])
    np.testing.assert_allclose(fit.fitted()[list(then["fitted"])].T, list(then["fitted"].values()))


@pytest.mark.parametrize("name", ["curve-seasonal-v2", "curve-counts-v2"])
def test_curves_with_a_season_and_covariates_still_open_whole(name, tmp_path):
    path = VERSION_1.with_stem(name)
    fit, then = jb.load(path), json.loads(path.with_suffix(".json").read_text())
    rows = {"x_new": then["x"], "covariates": then["covariates"]}
    np.testing.assert_allclose(fit.predict(**rows), then["mean"], rtol=1e-4)
    np.testing.assert_allclose(fit.interval(**rows, predictive=True), then["band"], rtol=1e-2)
    np.testing.assert_allclose(fit.components(**rows), then["components"], atol=1e-4)
    assert then["settings"].items() <= fit.summary()["settings"].items()
    np.save(buffer := io.BytesIO(), np.ones(1))
    with pytest.raises(jb.InputError, match="damaged"):
        jb.load(rewritten(tmp_path, "bases/frequencies.npy", buffer.getvalue(), path))


def test_a_selection_that_points_past_its_columns_is_refused(tmp_path):
    source, buffer = VERSION_1.with_stem("selection-v2"), io.BytesIO()
    np.save(buffer, np.load(source)["coefficients/indices"] + 100)
    with pytest.raises(jb.InputError, match="damaged"):
        jb.load(rewritten(tmp_path, "coefficients/indices.npy", buffer.getvalue(), source))


def test_a_failed_write_leaves_the_earlier_file(step_fit, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("earlier")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        step_fit.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_the_folder_is_synced_after_the_rename_if_it_can_be(tmp_path, monkeypatch):
    seen = []

    def cannot_sync_a_folder(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            seen.append([path.name for path in tmp_path.iterdir()])
            raise OSError("Invalid argument")

    monkeypatch.setattr(os, "fsync", cannot_sync_a_folder)
    jb.load(VERSION_1).save(tmp_path / "fit")
    assert seen == [["fit"]]


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_refused(tmp_path, share):
    whole = VERSION_1.read_bytes()
    (tmp_path / "fit").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(jb.InputError, match="damaged"):
        jb.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "version 99.*Upgrade"),
        ({"format": "other"}, "not a saved jaxbayes fit"),
        ({"family": "other"}, "family 'other'"),
        ({"scaling": {}}, "damaged"),
    ],
)
def test_a_foreign_or_newer_header_is_refused(tmp_path, change, message):
    header = json.loads(zipfile.Path(VERSION_1, "header.json").read_text()) | change
    with pytest.raises(jb.InputError, match=message):
        jb.load(rewritten(tmp_path, "header.json", json.dumps(header)))


@pytest.mark.parametrize(("array", "cause"), [([{}], "allow_pickle"), ([0.5], "do not agree")])
def test_a_pickled_or_short_array_is_refused(tmp_path, array, cause):
    buffer = io.BytesIO()
    np.save(buffer, np.array(array))
    with pytest.raises(jb.InputError, match=cause):
        jb.load(rewritten(tmp_path, "features/centre.npy", buffer.getvalue()))


@pytest.mark.parametrize(
    "name",
    [
        "models.curves._series.Series",
        "models.curves._storage.Result",
        "models.curves._wavelets.Wavelet",
        "models.deconvolution._input.Measurements",
        "models.density_regression._standardise.Scaling",
        "models.selection._summary.SelectionSummary",
        "ppl._layout.Group",
    ],
)
def test_a_pickle_finds_a_class_that_has_moved(name):
    module, _, attribute = name.rpartition(".")
    found = pickle.loads(f"cjaxbayes.{module}\n{attribute}\n.".encode())
    assert found is getattr(importlib.import_module(found.__module__), attribute)
    assert found.__module__ != f"jaxbayes.{module}"


def test_every_moved_module_leads_somewhere():
    for old, new in NEW_NAMES.items():
        assert set(dir(importlib.import_module(old))) >= {
            name for name in dir(importlib.import_module(new)) if not name.startswith("__")
        }
