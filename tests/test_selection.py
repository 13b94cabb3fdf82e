"""Reading some rows, and several columns of values, from one table."""

import pytest

import dolfinx_oneshot as oneshot


def test_one_file_feeds_several_experiments_with_vectors(tmp_path):
    path = tmp_path / "markers.csv"
    path.write_text(
        "Load;kind;x;y;ux (mm);uy (mm);err\n"
        "1;pull;0;1;0,5;2;0,1\n2,0;pull;2;3;4;5;0,2\n2;shear;6;7;8;9;0,3\n02;pull;3;4;5;6;0,4\n"
    )
    options = {"value": ["ux", "uy"], "sigma": "err"}
    data = oneshot.PointData.read(path, where={"load": 2, "kind": "pull"}, **options)
    assert (data.points.tolist(), data.values.tolist()) == ([[2, 3], [3, 4]], [[4, 5], [5, 6]])
    assert data.noise(2).tolist() == [0.2, 0.2, 0.4, 0.4]
    assert (list(data.labels), data.where(1)) == (["Load", "kind"], "markers.csv, line 5")
    assert oneshot.PointData.read(path, value="ux", sigma="0.25").sigma == 0.25
    (other := tmp_path / "rates.csv").write_text("rate;x;value\n1.000;0;0,5\n1;1;0,25\n")
    assert oneshot.PointData.read(other, sigma=1, where={"rate": 1000}).values == [0.5]
    for wrong, words in [
        ({"where": {"load": 3}}, "no record has .* holds '1', '2,0', '2', '02'"),
        ({"where": {"test": 1}}, "labels are .'Load', 'kind'."),
        ({"where": "load == 1"}, "a dictionary"),
        ({"sigma": "error"}, "no column 'error'"),
        ({"value": ["ux", "uz"]}, "no column 'uz'"),
    ]:
        with pytest.raises(oneshot.InputError, match=words):
            oneshot.PointData.read(path, **options | wrong)
