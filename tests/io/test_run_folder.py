import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.io import run_folder


@pytest.fixture
def folder(tmp_path):
    groups = {
        "posterior": xr.Dataset({"capacity": (("chain", "draw"), [[90.0, 110.0]])}),
        "observed_data": xr.Dataset({"count": ("site", [3, np.nan])}, {"site": ["007", "Ängö"]}),
    }
    summary = pd.DataFrame({"mean": [100.0], "r_hat": np.nan}, pd.Index(["=1+1"], name="parameter"))
    record = {"model": "ricker", "options": {}, "method": "nuts", "seed": 1}
    record |= {"converged": False, "problems": ["Too short."]}
    run_folder.write_run(tmp_path / "run", groups, summary, record)
    return tmp_path / "run"


def test_a_moved_run_opens_as_it_was_written(folder):
    assert "'=1+1" in (folder / "summary.csv").read_text()
    fit = ss.load(folder.rename(folder.with_name("moved")))
    assert fit.data["site"].values.tolist() == ["007", "Ängö"]
    assert fit.posterior["capacity"].values.tolist() == [[90, 110]]
    assert np.isnan(fit.summary.loc["=1+1", "r_hat"])
    assert fit.converged is False


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": run_folder.FORMAT_VERSION + 1}, "Install a newer statespace"),
        ({"format_version": "one"}, "damaged"),
        ({"converged": "false"}, "no valid converged"),
        ({"options": [1]}, "no valid options"),
        ({"summary": {"capacity": {"mean": "high"}}}, "damaged"),
        ({"model": "os.system"}, "no model named"),
        ({"options": {"colour": "red"}}, "no option 'colour'"),
    ],
)
def test_an_altered_or_newer_record(folder, change, message):
    file = folder / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(ss.InputError, match=message):
        ss.load(folder)


@pytest.mark.parametrize("name", ["run.json", "posterior.nc"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.95])
def test_a_file_cut_short(folder, name, kept):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ss.InputError, match=f"{name} is missing or damaged.*fit again"):
        ss.load(folder)


def test_missing_files(folder):
    (folder / "posterior.nc").unlink()
    with pytest.raises(ss.InputError, match=r"posterior\.nc is missing"):
        ss.load(folder)
    (folder / "run.json").unlink()
    with pytest.raises(ss.InputError, match="not a run folder"):
        ss.load(folder)
    (folder / "checkpoint").mkdir()
    with pytest.raises(ss.InputError, match="--resume"):
        ss.load(folder)
