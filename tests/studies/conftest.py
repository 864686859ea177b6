import json

import pytest

from marglik.cli import main


@pytest.fixture
def run(capsys):
    def call(*arguments, status=0):
        assert main([*map(str, arguments), "--quiet", "--workers", "1"]) == status
        printed = capsys.readouterr()
        if status == 2:
            assert not printed.out and printed.err.count("\n") == 1
            return printed.err
        return json.loads(printed.out) if "--json" in arguments else printed.out

    return call
