"""A URL that was typed in the wrong place is quoted without its password and its token."""

import pytest

from chainrun.core import ChainError, run
from chainrun.core.cli.arguments import main

URL = "https://me:secret@127.0.0.1/a.root?secret"


@pytest.mark.parametrize("words", [[URL], ["--input", URL], ["--jobs", URL], [f"--inptu={URL}"]])
def test_a_wrong_argument_shows_no_secret(capsys, words):
    with pytest.raises(SystemExit):
        main(["c.yaml", *words])
    said = capsys.readouterr().err
    assert ("127.0.0.1/a.root" in said, "secret" in said) == (True, False)


def test_a_url_to_reuse_shows_no_secret():
    with pytest.raises(ChainError, match=r"Download https://127.0.0.1/a.root first"):
        run("chains/cuore_lowthr.yaml", reuse=URL, output=False)
