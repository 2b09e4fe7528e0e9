import json
import os
import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import d3roc

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSION_1 = FIXTURES / "noise_v1.d3roc"


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_a_version_1_noise_model_opens_whole(tmp_path):
    noise, bound = d3roc.load_noise(VERSION_1), d3roc.load_bound(VERSION_1)
    expected = json.loads((FIXTURES / "noise_v1.json").read_text())
    np.testing.assert_allclose(
        noise.mean(expected["x"], expected["u"]), expected["mean"], rtol=1e-7
    )
    np.testing.assert_allclose(
        noise.covariance(expected["x"], expected["u"]), expected["covariance"], rtol=1e-7
    )
    assert bound == d3roc.KLBound(**expected["bound"])
    noise.save(tmp_path / "again", bound=bound)
    assert (tmp_path / "again").read_bytes() == VERSION_1.read_bytes()


def test_a_version_1_evaluation_opens_whole(tmp_path):
    evaluation = d3roc.load_evaluation(FIXTURES / "evaluation_v1.json")
    assert list(evaluation["robust"].failures) == [1]
    assert np.isnan(evaluation["robust"].costs).tolist() == [False, True, False]
    evaluation.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (FIXTURES / "evaluation_v1.json").read_bytes()


def test_saved_and_pickled_models_predict_identically(tmp_path, study):
    points = np.random.default_rng(0).uniform(-2, 7, (200, 4))
    singular = d3roc.StationaryNoise(np.ones((4, 4)), mean=[1, 2, 3, 4])
    for noise in (study["b"][1], singular, d3roc.load_noise(VERSION_1)):
        noise.save(tmp_path / "noise")
        for twin in (d3roc.load_noise(tmp_path / "noise"), pickle.loads(pickle.dumps(noise))):
            assert type(twin) is type(noise)
            for method in ("mean", "covariance", "variance_band"):
                results = [getattr(each, method)(points, points[:, :2]) for each in (twin, noise)]
                np.testing.assert_array_equal(*results)
    with pytest.raises(ValueError, match="holds no bound"):
        d3roc.load_bound(tmp_path / "noise")


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch, step):
    path = tmp_path / "noise"
    d3roc.StationaryNoise(2).save(path)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        d3roc.StationaryNoise(3).save(path)
    assert d3roc.load_noise(path).covariance() == 2
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_newer_and_foreign_files_are_refused(tmp_path):
    good = VERSION_1.read_bytes()
    assert sealed(good[:-4]) == good
    cases = [
        ("format version 3.*upgrade", sealed(good[:8] + struct.pack("<i", 3) + good[12:-4])),
        ("not a d3roc noise model", pickle.dumps({})),
        ("not a d3roc noise model", b""),
        *(("damaged", good[:size]) for size in (8, 12, 100, len(good) - 1)),
        *(
            ("damaged", good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :])
            for i in range(8, len(good), 997)
        ),
        *(("damaged", sealed(good[:size])) for size in range(12, 400, 7)),
    ]
    for message, contents in cases:
        (tmp_path / "bad").write_bytes(contents)
        with pytest.raises(ValueError, match=f"bad: .*{message}"):
            d3roc.load_noise(tmp_path / "bad")


def test_damaged_and_newer_evaluations_are_refused(tmp_path):
    good = (FIXTURES / "evaluation_v1.json").read_text()
    for message, text in [
        ("newer", good.replace('"version": 1', '"version": 3')),
        ("damaged", good[:99]),
        ("damaged", "[]"),
    ]:
        (tmp_path / "bad").write_text(text)
        with pytest.raises(ValueError, match=message):
            d3roc.load_evaluation(tmp_path / "bad")
