"""The `rarelib` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import rarelib


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 if all is well, 1 if a notebook failed or differs, 2 for a wrong command."""
    options = _parser().parse_args(arguments)
    try:
        return _dispatch(options)
    except KeyboardInterrupt:
        print("Interrupted. Finished notebooks are kept; --resume goes on.", file=sys.stderr)
        return 130


def _dispatch(options: argparse.Namespace) -> int:
    from rarelib.compendium import notebooks  # slow to load, and --help needs none of it

    try:
        chosen = notebooks.select(options.names)
        if options.command == "list":
            for notebook in chosen:
                print(f"{notebook.name:28} {notebook.title}")
                full = notebook.defaults("full")
                for name, value in notebook.defaults("quick").items() if options.names else ():
                    larger = f"  (full: {full[name]!r})" if full[name] != value else ""
                    print(f"    {name} = {value!r}{larger}")
            return 0
        from rarelib.compendium.runner import reproduce

        succeeded = reproduce(
            chosen,
            out=options.out,
            profile=options.profile,
            overrides=dict(options.parameters),
            resume=options.resume,
            scheduler=options.scheduler,
        )
    except notebooks.UsageError as error:
        print(f"rarelib: {error}", file=sys.stderr)
        return 2
    return 0 if succeeded else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rarelib", description="Regenerate and check the tables and figures of five sources."
    )
    parser.add_argument("--version", action="version", version=rarelib.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    listing = commands.add_parser("list", help="list the notebooks; with a NAME, its parameters")
    run = commands.add_parser("reproduce", help="run notebooks and write their reports")
    for command in (listing, run):
        command.add_argument(
            "names", nargs="*", metavar="NAME", help="a source or a notebook (default: all)"
        )
    run.add_argument(
        "--profile",
        choices=("quick", "full"),
        default="quick",
        help="quick (the default) takes minutes; full uses the sources' sizes where they fit",
    )
    run.add_argument(
        "--out", type=Path, default=Path("build"), metavar="DIR", help="default: build"
    )
    run.add_argument(
        "-p",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("KEY", "VALUE"),
        help="set a parameter in every chosen notebook that has it; may be repeated",
    )
    run.add_argument("--resume", action="store_true", help="skip what is finished and unchanged")
    run.add_argument("--scheduler", metavar="ADDRESS", help="simulate on this Dask cluster")
    return parser
