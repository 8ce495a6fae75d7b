import os
import subprocess
import sys
from pathlib import Path

import click
import pytest

import dsps

MODEL = "state x # {0}\n# {0}\nsafe x in [-1, 1] #{0}\nx' = x/2 # {0} + 1\n"
COMMENTS = {
    "shift_jis": "状態、表ソ。＝　",
    "gbk": "状态亖",
    "big5": "許功蓋",
    "euc_kr": "상태",
    "cp1251": "Ѓ состояние… x",
    "cp437": "à üìÅÉ¥ x",
    "iso2022_jp": "状態",
}


@pytest.mark.parametrize("error", [EOFError(), click.Abort(), ZeroDivisionError("\x1b[2J"), BaseException("panic")])
def test_a_crash_never_passes_for_a_verdict(cli, monkeypatch, error):
    def crash(*_, **__):
        raise error

    monkeypatch.setattr(dsps, "solve", crash)
    message = cli("run", "sign_flip", status=3).stderr
    assert ("Ctrl-C" if isinstance(error, click.Abort) else type(error).__name__) in message
    assert "\x1b" not in message


def test_a_closed_pipe_is_no_verdict():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "dsps", "examples"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_verify_takes_a_memory_limit(cli):
    Path("m.dsps").write_text(MODEL.format(""))
    assert "proved" in cli("verify", "m.dsps", "--candidate", "x^2 <= 0.25", "--memory-limit", 1).stdout
    assert "memory_limit" in cli("verify", "m.dsps", "--candidate", "x^2 <= 1", "--memory-limit", -1, status=2).stderr


@pytest.mark.parametrize("encoding", COMMENTS)
@pytest.mark.parametrize("start", ["", "\ufeffparam θ = 2 × 3\n"])
def test_a_comment_in_any_code_page_changes_nothing(cli, encoding, start):
    Path("m.dsps").write_bytes((start + MODEL.format("")).encode())
    clean = cli("check", "m.dsps").output
    Path("m.dsps").write_bytes(start.encode() + MODEL.format(COMMENTS[encoding]).encode(encoding))
    assert cli("check", "m.dsps").output == clean
