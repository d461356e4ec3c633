"""What the benchmarks share: fresh processes, the clock, memory and tables.

A benchmark is a script that calls functions of its own, each in new processes, through `isolated`.
So no measurement inherits another's memory, and the script decides on the number of ranks.
"""

import argparse
import ctypes
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

_FOLDER = Path(__file__).parent
_TIME_LIMIT = 1800
_MARK = "result: "
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


def isolated(
    function: Callable[..., Any],
    *arguments: Any,
    ranks: int = 1,
    env: Mapping[str, str] | None = None,
) -> Any:
    """Call a function of the running script under mpirun, and return what it gave on rank 0."""
    script = Path(sys.argv[0]).stem
    code = (
        f"from mpi4py import MPI; import json, {script}\n"
        f"result = {script}.{function.__name__}(*{arguments!r})\n"
        f"if MPI.COMM_WORLD.rank == 0: print({_MARK!r} + json.dumps(result))"
    )
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", code]
    output = run(command, env)
    return json.loads(output.rpartition(_MARK)[2].splitlines()[0])


def run(command: Sequence[str], env: Mapping[str, str] | None = None) -> str:
    """Run a command with one thread and a time limit, and return what it printed."""
    paths = [str(_FOLDER), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(paths), **(env or {})}
    return subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=_TIME_LIMIT
    ).stdout


def seconds(function: Callable[[], Any]) -> float:
    """How long a call takes."""
    start = perf_counter()
    function()
    return perf_counter() - start


def _status(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


@contextmanager
def added_memory() -> Iterator[Callable[[], int]]:
    """Yield a function that gives the peak resident bytes above those at the start. Linux only."""
    # Freed pages that the allocator still holds would hide new allocations.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    yield lambda: _status("VmHWM") - before


class Page:
    """Markdown tables that go to the screen and to a file, row by row."""

    def __init__(self, path: Path) -> None:
        self._path = path
        path.write_text("")

    def write(self, line: str) -> None:
        """Add a line."""
        print(line, flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def table(self, title: str, *header: str) -> None:
        """Begin a table."""
        self.write(f"\n### {title}\n")
        self.row(*header)
        self.row("---", *["---:"] * (len(header) - 1))

    def row(self, *cells: object) -> None:
        """Add a row."""
        self.write(f"| {' | '.join(map(str, cells))} |")


def main(description: str | None, *parts: Callable[[Page, Path], None]) -> None:
    """Run the parts that the command line names, or all. Each gets the page and its folder."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    page = Page(args.output / f"{Path(sys.argv[0]).stem}.md")
    for name in args.only:
        by_name[name](page, args.output)
