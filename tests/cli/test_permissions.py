"""The command replaces no file against its permissions."""

import os

import pytest

import gmmsplit as gs
from gmmsplit._cli import main


@pytest.mark.parametrize("protected", ["file", "folder"])
def test_a_read_only_output_is_refused_by_name_and_kept(protected, tmp_path, monkeypatch, capsys):
    gs.datasets.load("card").to_csv(tmp_path / "card.csv", index=False)
    output = tmp_path / "final.tex"
    output.write_text("kept")
    # The root user may write anything, so the system's answer is replaced, and not the file's mode.
    denied, access = (output if protected == "file" else tmp_path).resolve(), os.access
    monkeypatch.setattr(os, "access", lambda path, *rest: str(path) != str(denied) and access(path, *rest))
    status = main(["iv", str(tmp_path / "card.csv"), "lwage ~ [educ ~ nearc4]", "-o", str(output.resolve())])
    message = capsys.readouterr().err
    assert status == 2 and "final.tex" in message and "read-only" in message
    assert output.read_text() == "kept"
