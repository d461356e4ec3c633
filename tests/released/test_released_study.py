"""Results that the study stored in the release 074cdcb stay usable."""

import json

from released_cases import recorded

import study
from dolfinx_sl_ma import MongeAmpereProblem
from helpers import WORLD


def snapshot(folder, names):
    """The content and the time of the last write of each file, as rank 0 sees them."""
    paths = [folder / name for name in names if WORLD.rank == 0]
    return WORLD.bcast({p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in paths})


def test_stored_results_are_reopened(folder, monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("A stored result is being computed anew.")

    release = recorded("study")
    files = release["files"]
    if WORLD.rank == 0:
        for name, text in files.items():
            (folder / name).write_bytes(text.encode())
    before = snapshot(folder, files)
    monkeypatch.setattr(MongeAmpereProblem, "__init__", refuse)

    results = study.main(["--refinements", "0", "--output", str(folder)])

    assert results == {name.removesuffix(".json"): json.loads(text) for name, text in files.items()}
    assert snapshot(folder, files) == before
    assert WORLD.bcast({path.name for path in folder.glob("*.json")}) == set(files)
    written = snapshot(folder, ["tables.md", "errors.png"])
    assert written["tables.md"][0].decode() == release["tables.md"]
    assert written["errors.png"][0].startswith(b"\x89PNG")
