"""Large files give in bulk what they give row by row, over tables made at random."""

import warnings

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.data.files import bulk, text


def random_lines(rng):
    days = pd.period_range(
        "1990-01-01", periods=rng.integers(100, 200), freq=rng.choice(["D", "M"])
    )
    values = (rng.normal(size=(len(days), 3)) * rng.choice([1, 1e4])).round(
        rng.choice([0, 2, 3, 9])
    )
    table = pd.DataFrame(values, days.rename("date"), ["a", "b", "c"]).mask(
        rng.random(values.shape) < 0.1
    )
    expected, table = table.rename_axis(None), table.reset_index()
    if is_long := rng.random() < 0.4:
        table = table.melt("date", var_name="series").assign(unit="USD", status="A")
    separator = rng.choice([",", ";", "\t"])
    written = table.to_csv(
        index=False,
        sep=separator,
        decimal="." if separator == "," else rng.choice([".", ","]),
        na_rep=rng.choice(["", "NA", ".", "#N/A"]),
    )
    lines = written.splitlines()
    if rng.random() < 0.5:
        lines = ["A title", "", *lines, "", "Source: the office"]
    return lines, separator, expected, is_long


def outcome(path):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            return nm.read_data(path), [str(warning.message) for warning in heard]
        except nm.InputError as error:
            return pd.DataFrame(), str(error)


@pytest.mark.parametrize("rounds", [40, pytest.param(600, marks=pytest.mark.long)])
def test_both_ways_agree(tmp_path, monkeypatch, rounds):
    rng, path, in_bulk = np.random.default_rng(rounds), tmp_path / "file.csv", []
    monkeypatch.setattr(bulk, "MOST_SAMPLED", 20)
    attempt = bulk.attempt
    monkeypatch.setattr(
        bulk, "attempt", lambda *given: in_bulk.append(found := attempt(*given)) or found
    )
    for _ in range(rounds):
        lines, separator, expected, _ = random_lines(rng)
        if is_odd := rng.random() < 0.4:
            at, line = len(lines) // 2, lines[len(lines) // 2]
            odd = [
                "",
                lines[0],
                lines[at - 1],
                line + separator + "1",
                line + " p",
                "x" + line,
                line + "e999",
            ]
            lines[at] = rng.choice(odd)
        path.write_bytes(rng.choice(["\n", "\r\n"]).join(lines + [""] * rng.integers(3)).encode())
        monkeypatch.setattr(bulk, "FEWEST_CELLS", np.inf)
        slow, said = outcome(path)
        monkeypatch.setattr(bulk, "FEWEST_CELLS", 0)
        fast, also_said = outcome(path)
        pd.testing.assert_frame_equal(fast, slow, check_exact=True)
        assert said == also_said
        if not (is_odd or "Pass decimal" in said):
            pd.testing.assert_frame_equal(fast, expected, check_exact=True)
    assert sum(found is not None for found in in_bulk) > rounds / 3


@pytest.mark.parametrize("regular", [True, False])
def test_a_large_file_shows_its_progress_and_a_small_one_does_not(
    tmp_path, monkeypatch, capsys, regular
):
    frame = pd.DataFrame(
        np.arange(60_000.0).reshape(-1, 100) / 7, pd.period_range("1950-01", periods=600, freq="M")
    ).add_prefix("x")
    frame.to_csv(tmp_path / "file.csv", sep="," if regular else " ", index_label="date")
    frame.to_parquet(tmp_path / "file.parquet")
    pd.testing.assert_frame_equal(nm.read_data(tmp_path / "file.parquet"), frame, check_exact=True)
    monkeypatch.setattr(text, "LARGE", 100_000)
    frame[:9].to_csv(tmp_path / "small.csv")
    nm.read_data(tmp_path / "small.csv")
    assert not capsys.readouterr().err
    pd.testing.assert_frame_equal(nm.read_data(tmp_path / "file.csv"), frame, check_exact=True)
    assert "Reading: 100%" in capsys.readouterr().err
