import pytest

import statespace as ss
from statespace.cli import main


def test_the_copied_model_files_read_the_copied_tables(tmp_path, capsys):
    assert main(["examples", "--out", str(tmp_path)]) == 0
    copied = ss.read_model_file(tmp_path / "models/demo-ricker.toml")
    assert copied.sources["series"].path.resolve().is_relative_to(tmp_path)
    assert copied.read().equals(ss.read_model_file("demo-ricker").read())
    assert (tmp_path / "models/scenarios/restoration.toml").is_file()
    assert "simulated" in capsys.readouterr().out
    assert ss.copy_examples(tmp_path) == []


def test_an_edited_example_is_kept_and_nothing_is_copied(tmp_path):
    edited = tmp_path / "models/demo-ricker.toml"
    edited.parent.mkdir()
    edited.write_text("mine")
    with pytest.raises(ss.InputError, match=r"demo-ricker\.toml.*--out"):
        ss.copy_examples(tmp_path)
    assert edited.read_text() == "mine"
    assert not (tmp_path / "data").exists()
