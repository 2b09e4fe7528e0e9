import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import d3roc
from d3roc.data.formats import table
from drives import CAR, drive

FRAME, NOISE = drive()
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
LINES = TEXT.splitlines()
GERMAN = TEXT.replace(",", ";").replace(".", ",")
START = pd.Timestamp("2024-09-16T23:59:58")
DATES = START + pd.to_timedelta(np.arange(60) * 100, unit="ms")


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def with_line(number, line):
    return "\n".join([*LINES[: number - 1], line, *LINES[number:]])


def read(tmp_path, contents, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return d3roc.read_log(path, CAR, **options)


SAME = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-le"),
    "code page": ("Messung über 20°\n" + TEXT).encode("cp1252"),
    "Windows lines": TEXT.replace("\n", "\r\n"),
    "doubled returns": TEXT.replace("\n", "\r\r\n"),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace(";1000,", ";1.000,").replace(";1001,", ";1.001,"),
    "quoted decimal commas": csv(FRAME, decimal=","),
    "quoted": csv(FRAME, quoting=1),
    "commented header": "# " + TEXT,
    "savetxt": "# " + TEXT.replace(",", "   "),
    "title": "Run 7, wet track\nt x y yaw v a steer were logged\n\n" + TEXT,
    "sep line": "sep=;\n" + GERMAN,
    "units row": f"{HEADER}\n[s],m,m,rad,m/s,m/s^2,rad\n{BODY}",
    "empty rows": TEXT.replace("\n", "\n\n,,,,,,\n  \n"),
    "comments": with_line(9, "# stop, then, go\n" + LINES[8]),
    "header again": with_line(9, HEADER + "\n" + LINES[8]),
    "names": " T , X ,Y,Yaw,V,A, Steer \n" + BODY.replace(",", ", "),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "index and notes": FRAME.assign(note='a, "b"\nc').to_csv(),
    "minus sign": TEXT.replace(",-", ",−"),
    "newest first": csv(FRAME[::-1]),
    "repeated times": csv(FRAME.loc[np.repeat(FRAME.index, 2)]),
    "nanoseconds": csv(FRAME.assign(t=DATES.as_unit("ns").astype("int64"))),
    "milliseconds since 1970": csv(FRAME.assign(t=DATES.as_unit("ms").astype("int64"))),
    "ISO dates": csv(FRAME.assign(t=[date.isoformat() + "+02:00" for date in DATES])),
}


@pytest.mark.parametrize("form", SAME)
def test_text_as_people_save_it_gives_the_true_noise(tmp_path, form):
    tolerance = 1e-5 if form == "nanoseconds" else 1e-9
    np.testing.assert_allclose(read(tmp_path, SAME[form]).residuals, NOISE, atol=tolerance)


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["wet"]}).to_excel(book, sheet_name="about")
        FRAME.to_excel(book, sheet_name="log", startrow=3, startcol=1)


COLUMNS = {name: FRAME[name].to_numpy() for name in FRAME}
WRITERS = {
    "log.xlsx": write_workbook,
    "log.parquet": FRAME.assign(t=DATES).set_index("t").to_parquet,
    "log.mat": lambda path: savemat(path, COLUMNS),
    "struct.mat": lambda path: savemat(path, {"log": COLUMNS, "driver": "A"}),
    "log.npz": lambda path: np.savez(path, notes=np.array([{}]), **COLUMNS),
    "records.npz": lambda path: np.savez(path, log=FRAME.to_records()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_give_the_true_noise_or_say_that_they_are_damaged(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    np.testing.assert_allclose(d3roc.read_log(path, CAR).residuals, NOISE, atol=1e-9)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        d3roc.read_log(path, CAR)


def test_data_frames_are_read_and_left_unchanged():
    before = FRAME.copy()
    for frame, time in [
        (FRAME, "t"),
        (FRAME.drop(columns="t").set_index(DATES), "t"),
        (FRAME, None),
    ]:
        np.testing.assert_allclose(
            d3roc.read_log(frame, CAR, time=time).residuals, NOISE, atol=1e-9
        )
    pd.testing.assert_frame_equal(FRAME, before)


REFUSED = {
    r"line 1: there is no column 'yaw' \(did you mean 'yaws'": TEXT.replace("yaw", "yaws"),
    "more than one column is called 'v'": csv(pd.concat([FRAME, FRAME["v"]], axis=1)),
    "line 7: 'oops' in the column 'y' is not a number": with_line(7, "0.5,1,oops,1,1,1,1"),
    "line 2: this row has 14 cells": HEADER + "\n" + BODY.replace(".", ","),
    "line 7: a quote is not closed": with_line(7, '0.5,1,"1,1,1,1,1'),
    "decimal comma, but .*line 3.* decimal point": GERMAN.replace("\n0,1;", "\n0.1;"),
    "line 2: '1,500'.* fraction or thousands": "t;x;y;yaw;v;a;steer\n1;1,500;0;0;0;0;0\n",
    "line 2: the time '09/16/2024.*ISO": csv(
        FRAME.assign(t=DATES.strftime("%m/%d/%Y %H:%M:%S.%f"))
    ),
    "advances by 100 a row.*time_unit": csv(FRAME.assign(t=np.arange(60) * 100)),
    "never advances": csv(FRAME.assign(t=1)),
    "line .*degrees": csv(FRAME.assign(yaw=np.degrees(FRAME["yaw"]))),
    "'v' has no numbers": csv(FRAME.assign(v=np.nan)),
    "line 7: the file holds zero bytes": with_line(7, "\0" * 9),
    "is empty": "",
    "no rows": HEADER,
    "is a pickle": pickle.dumps(FRAME),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_wrong_or_ambiguous_is_named_with_its_place(tmp_path, message):
    with pytest.raises(ValueError, match=rf"log\.csv.*{message}"):
        read(tmp_path, REFUSED[message])


def test_options_settle_what_is_ambiguous(tmp_path):
    text = csv(FRAME.assign(t=np.arange(60) * 100)).replace("t,", "время,", 1).encode("cp1251")
    with pytest.raises(ValueError, match="encoding="):
        read(tmp_path, text, time="время")
    data = read(tmp_path, text, time="время", encoding="cp1251", time_unit="ms")
    np.testing.assert_allclose(data.residuals, NOISE, atol=1e-9)


def test_a_pickled_column_is_never_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", **{**COLUMNS, "x": FRAME["x"].to_numpy(dtype=object)})
    with pytest.raises(ValueError, match="'x' is pickled"):
        d3roc.read_log(tmp_path / "log.npz", CAR)


def test_runs_gaps_holes_and_clock_resets_are_never_bridged():
    holed = FRAME.drop(index=[20, 21, 22])
    holed.loc[40, "v"] = np.nan
    other, other_noise = drive(seed=1)
    data = d3roc.read_log([holed, pd.concat([other, FRAME])], CAR)
    expected = np.vstack([np.delete(NOISE, [19, 20, 21, 22, 39, 40], axis=0), other_noise, NOISE])
    np.testing.assert_allclose(data.residuals, expected, atol=1e-9)
    assert np.flatnonzero(~data.follows).tolist() == [0, 19, 35, 53, 112]
    assert np.bincount(data.runs).tolist() == [53, 118]
    assert data.dropped == {
        "missing cells": 1,
        "gaps in time": 1,
        "jumps back in time": 1,
        "transitions over missing cells": 2,
    }


def test_a_row_that_was_cut_short_is_dropped(tmp_path):
    data = read(tmp_path, TEXT[:-45])
    np.testing.assert_allclose(data.residuals, NOISE[:-1], atol=1e-9)
    assert data.dropped == {"incomplete rows": 1}


def test_uneven_rows_and_columns_at_their_own_rates_are_resampled():
    t = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.004, 0.02, 400)))
    frame = pd.DataFrame(
        {"t": t + 1.5e9, "x": 3 * t, "y": 0.0, "yaw": 0.0, "v": 2.0, "a": 0.0, "steer": 0.0}
    )
    frame.loc[1::2, "x"] = np.nan
    data = d3roc.read_log(frame, CAR)
    np.testing.assert_allclose(
        data.residuals, np.tile([0.1, 0, 0, 0], (int(t[-1] * 10), 1)), atol=1e-5
    )


def test_a_long_standstill_is_dropped_and_a_short_one_kept():
    for rows, dropped in [(50, 50), (10, 0)]:
        frame = pd.concat([FRAME.iloc[[0] * rows], FRAME]).assign(t=np.arange(60 + rows) / 10)
        assert len(d3roc.read_log(frame, CAR)) == 59 + rows - dropped
        assert len(d3roc.read_log(frame, CAR, max_standstill=None)) == 59 + rows


def test_residuals_are_taken_in_the_models_frame():
    world, body = (d3roc.read_log(FRAME, d3roc.Car(2.5, noise_frame=f)) for f in ("world", "body"))
    turned = (world.residuals[:, 0] + 1j * world.residuals[:, 1]) * np.exp(-1j * world.states[:, 2])
    np.testing.assert_allclose(body.residuals[:, 0] + 1j * body.residuals[:, 1], turned, atol=1e-14)


def test_input_past_the_limits_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="model steps, and the limit"):
        d3roc.read_log(FRAME.assign(t=[*FRAME["t"][:-1], 1e8]), CAR, max_gap=1e9)
    with zipfile.ZipFile(tmp_path / "log.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.npy", bytes(200_000))
    monkeypatch.setattr(table, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match="when unpacked, and the limit"):
        d3roc.read_log(tmp_path / "log.npz", CAR)
    with pytest.raises(ValueError, match="bytes, and the limit"):
        read(tmp_path, TEXT)
