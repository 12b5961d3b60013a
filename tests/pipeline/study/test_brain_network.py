"""The bundled study that has data files."""

from pipeline.study.bundled import bundled_studies, data_files
from pipeline.study.checking import load_study
from tools.make_connectome import connectome


def test_its_data_is_what_the_script_makes():
    files = data_files(bundled_studies()["brain-network"])
    made = {f"brain-network-{name}.csv": text for name, text in connectome().items()}
    assert {file.name: file.read_text() for file in files} == made


def test_a_copy_to_edit_comes_with_its_data_and_overwrites_none(cli, tmp_path):
    for name in ("a.toml", "b.toml"):
        assert cli("new", "brain-network", "--out", tmp_path / name).status == 0
        assert load_study(tmp_path / name).canonical == load_study("brain-network").canonical
    (tmp_path / "brain-network-weights.csv").write_text("mine")
    assert cli("new", "brain-network", "--out", tmp_path / "c.toml").status != 0
    assert (tmp_path / "brain-network-weights.csv").read_text() == "mine"
    assert not (tmp_path / "c.toml").exists()
