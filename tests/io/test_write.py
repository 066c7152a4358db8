import errno
import os

import pytest

from jaxpoly.io.write import atomic, check_writable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "paths.csv"
    path.write_text("old")

    def interrupted():
        with atomic(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [
        ("paths.csv", "old")
    ]


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_from_the_first_byte(tmp_path, mode):
    (path := tmp_path / "model.json").touch()
    path.chmod(mode)
    with atomic(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == mode
    assert path.stat().st_mode & 0o777 == mode


def test_a_failed_write_names_the_file_and_not_its_draft(tmp_path):
    message = r"could not write \S*paths.csv: No space left$"
    with pytest.raises(OSError, match=message), atomic(tmp_path / "paths.csv"):
        raise OSError(errno.ENOSPC, "No space left")


def test_a_folder_that_denies_writes_is_tried_once(tmp_path, monkeypatch):
    attempts = []

    def denied(*arguments):
        attempts.append(arguments)
        assert len(attempts) == 1
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        with pytest.raises(OSError, match=r"a\.json: Access is denied"):
            check_writable("--out", tmp_path / "a.json", [".json"])
    check_writable("--out", tmp_path / "a.json", [".json"])
    assert not list(tmp_path.iterdir())
