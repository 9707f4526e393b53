"""The `etc-cute` command. Imports nothing heavy until it has parsed its arguments."""

from __future__ import annotations

import contextlib
import importlib
import logging
import sys
from collections.abc import Iterator, Sequence

from etc_cute.cli.parser import make_parser
from etc_cute.errors import Error

EXIT_ERROR, EXIT_INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with _showing_log():
            return importlib.import_module(f"{__name__}.{args.command}").run(args)
    except Error as error:
        print(f"etc-cute: {error}", file=sys.stderr)
        return EXIT_ERROR
    except KeyboardInterrupt:
        print("etc-cute: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED


@contextlib.contextmanager
def _showing_log() -> Iterator[None]:
    log, handler = logging.getLogger("etc_cute"), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
