import numpy as np
import pandas as pd
import pytest

import shiftwatch


def test_arrays_frames_and_files_give_one_result():
    columns = shiftwatch.simulate("tree", 20_000, changes={12_000: "delta=2"})
    pd.DataFrame(columns).to_csv("edges.csv", index=False)
    numbers = tuple(np.array([int(name[4:]) for name in column]) for column in columns.values())
    forms = [
        columns,
        pd.DataFrame(columns),
        "edges.csv",
        numbers,
        np.stack(numbers, axis=1),
        list(zip(*numbers, strict=True)),
    ]
    results = [shiftwatch.detect(form, model="tree", method="score") for form in forms]
    assert all(result["segments"] == results[0]["segments"] for result in results)
    assert [change["index"] for change in results[0]["changepoints"]] == pytest.approx([12_000], abs=300)


def test_a_frame_of_matches_is_sorted_by_its_dates_and_fitted():
    frame = pd.DataFrame(shiftwatch.simulate("bradley-terry", 3000, start="home_advantage=0.5,draw=0.2", teams=4))
    frame = frame.assign(Date=pd.date_range("2020-01-01", periods=3000)).astype({"home": "category"})
    result = shiftwatch.fit(frame)
    assert list(result["estimates"]["strengths"]) == ["team4", "team3", "team2", "team1"]
    assert sum(team["value"] for team in result["estimates"]["strengths"].values()) == pytest.approx(0, abs=1e-9)
    assert shiftwatch.detect(frame[::-1], changes=1) == shiftwatch.detect(frame, changes=1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((["a", None], ["b", "c"]), {}, "data row 2: source is empty"),
        (([1], [1, 2]), {}, "columns of one length"),
        (([], []), {}, "no usable event"),
        ({"source": [1, 2], "target": [2, 3], "stream": ["a", "b"]}, {}, "2 streams"),
        (([1], [2]), {"method": "wbs-sst"}, "choose from"),
        (([1], [2]), {"level": 7}, "level"),
    ],
)
def test_bad_input_raises_a_value_error_that_says_why(data, options, message):
    with pytest.raises(ValueError, match=message):
        shiftwatch.detect(data, **options)


@pytest.mark.parametrize("model", ["tree", "directed", "bradley-terry"])
def test_one_event_gives_a_result_and_a_warning(model):
    result = shiftwatch.detect((["a"], ["b"]), model=model)
    assert (result["changepoints"], result["segments"][0]["end"]) == ([], 1)
    assert "too few" in result["warnings"][0]


def test_a_few_edges_are_no_good_fit():
    verdict = shiftwatch.fit((["a", "b", "a"], ["b", "c", "c"]))["fit"]
    assert verdict == {"verdict": "rough", "reason": "There are too few edges to estimate delta_in and delta_out."}


def test_a_warning_about_one_segment_names_it():
    events = shiftwatch.simulate("tree", 4000)
    # In the second half, each newcomer goes to the one before, which no preference for degree explains.
    targets = [*events["target"][:2000], *events["source"][1999:-1]]
    result = shiftwatch.detect({"source": events["source"], "target": targets}, model="tree", changes=1)
    assert result["warnings"]
    assert all(warning.startswith("in segment 2, ") for warning in result["warnings"])
