import warnings

import pytest

from tests.manual import ROOT, blocks, commands


@pytest.mark.slow
def test_the_examples_of_the_page_on_formats_run(cli, tmp_path, monkeypatch):
    page = "docs/formats.md"
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    for words in commands(page):
        ranks = int(words[2]) if words[0] == "mpirun" else None
        done = cli(*words[words.index("parerg") + 1 :], ranks=ranks)
        assert done.returncode == 0, done.stderr
    plain, ours = {}, {}
    for code, names in zip(blocks(page, "python"), (plain, ours, ours), strict=True):
        with warnings.catch_warnings(action="ignore" if "sisl" in code else "error"):
            exec(code, names)
    assert ours["DM"].tocsr().diagonal() == pytest.approx(1)
    assert (plain["H"] != ours["H"].rows.local).nnz == 0
    assert ours["result"].electrons == pytest.approx(860)
