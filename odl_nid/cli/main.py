"""The entry point, where every expected failure becomes one line."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from odl_nid._base.notes import NoteWarning
from odl_nid.cli.arguments import build_parser
from odl_nid.cli.streams import tolerant_streams

_HOMES = {
    "demo": "demo",
    "info": "scans",
    "plan": "scans",
    "reconstruct": "scans",
    "preview": "preview",
    "deblur": "pictures",
    "denoise": "pictures",
}


def _show_warning(message: object, *_: object, **__: object) -> None:
    text = message.note.with_flags() if isinstance(message, NoteWarning) else message
    print(f"odl-nid: warning: {text}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if not isinstance(error, ValueError | OSError | MemoryError | NotImplementedError):
        return f"unexpected {error!r}; ODL_NID_DEBUG=1 shows where"
    bare = isinstance(error, OSError) and error.strerror and not error.filename
    return " ".join(str(error.args[1] if bare else error).split()) or "out of memory"


def _import_odl_alone() -> None:
    """ODL imports PyTorch wherever it finds it, which takes seconds. No command needs it."""
    if "torch" not in sys.modules:
        sys.modules["torch"] = None  # type: ignore[assignment]
        try:
            import_module("odl")
        finally:
            del sys.modules["torch"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. ``ODL_NID_DEBUG=1`` shows tracebacks."""
    with tolerant_streams():
        return _run(argv)


def _run(argv: Sequence[str] | None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _import_odl_alone()
            if getattr(args, "threads", None) is not None:
                import_module("odl_nid").set_num_threads(args.threads)
            getattr(import_module(f"odl_nid.cli.{_HOMES[args.command]}"), args.command)(args)
    except KeyboardInterrupt:
        advice = "; the same command carries on from the finished slabs" * (
            args.command == "reconstruct"
        )
        print(f"odl-nid: interrupted{advice}", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("ODL_NID_DEBUG"):
            raise
        print(f"odl-nid: error: {_describe(error)}", file=sys.stderr)
        return 1
    return 0
