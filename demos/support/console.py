"""Command lines and printing, on any number of ranks."""

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path

from mpi4py import MPI


def say(text: str = "") -> None:
    """Print once, at once."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def row(*cells: object, width: int = 12) -> None:
    """Print a row of a table."""
    say("".join(f"{cell!s:>{width}}" for cell in cells))


def headings(*groups: tuple[str, int], width: int = 12) -> None:
    """Print titles above a table, each with the number of columns that it spans."""
    rules = (f" {title} ".center(width * n - 2, "-") if title else "" for title, n in groups)
    say("".join(rule.rjust(width * n) for rule, (_, n) in zip(rules, groups, strict=True)))


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that knows --output."""
    result = argparse.ArgumentParser(
        description=description,
        epilog="PETSc options such as -monge_ampere_snes_monitor may follow.",
        formatter_class=_HelpFormatter,
    )
    result.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    return result


class _HelpFormatter(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
    pass


def parse(options: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse up to the first PETSc option, with help and errors shown once, and make the folder."""
    words = list(sys.argv[1:] if argv is None else argv)
    end = next((i for i, word in enumerate(words) if word.startswith("-monge_ampere_")), len(words))
    mute = MPI.COMM_WORLD.rank > 0
    with (
        redirect_stdout(io.StringIO()) if mute else nullcontext(),
        redirect_stderr(io.StringIO()) if mute else nullcontext(),
    ):
        args = options.parse_args(words[:end])
        try:
            args.output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            options.error(f"cannot make the --output folder: {error}")
    return args
