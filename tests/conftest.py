import json
import shlex

import pytest

from jaxpoly.cli.app import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs command lines in an empty folder."""
    monkeypatch.chdir(tmp_path)

    class Runner:
        def text(self, line):
            assert main(shlex.split(line)) == 0
            return capsys.readouterr().out

        def json(self, line):
            return json.loads(self.text(f"{line} --json"), parse_constant=pytest.fail)

        def error(self, line):
            assert main(shlex.split(line)) != 0
            (message,) = capsys.readouterr().err.splitlines()
            return message

    return Runner()
