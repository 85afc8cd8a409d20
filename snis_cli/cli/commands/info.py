"""`snis info`."""

from collections.abc import Mapping
from pathlib import Path

import click

from snis_cli.cli import flags
from snis_cli.cli.console import Console
from snis_cli.errors import SnisError


@click.command("info", cls=flags.Command)
@click.argument("typed", metavar="[INDEX.h5]", required=False, type=flags.PATH_AS_TYPED)
@click.option("--verify", "deep", is_flag=True, help="Check the contents, beyond the digest.")
@click.option("--picture", type=flags.PATH, metavar="ATLAS.png", help="Write a picture of the clusters.")
@click.pass_obj
def command(console: Console, typed: str | None, deep: bool, picture: Path | None) -> int:
    """Describe an index, or the built-in one, and how snis runs on this machine."""
    from snis_cli.ahead import builtin_path
    from snis_cli.batch.preview import save_picture
    from snis_cli.batch.worklist import refuse_replacing
    from snis_cli.index.describe import atlas, describe, verify
    from snis_cli.index.store import builtin_name, open_index
    from snis_cli.native.library import variant, vector_bits
    from snis_cli.quotas import usable_cores

    name = builtin_name(typed or "builtin:auto")
    path = builtin_path("print" if name == "print" else "photographs") if name else Path(typed or "")
    refuse_replacing([path], [picture] if picture else [])
    index = open_index(path)
    if deep:
        try:
            verify(index)
        except SnisError as error:
            raise SnisError(f"{path}: {error}") from error
    if picture:
        save_picture(atlas(index), picture)

    facts = {"path": path, **describe(index), "verified": deep}
    machine = {"native": variant(), "vector_bits": vector_bits(), "jobs": usable_cores()}
    console.record(facts | machine)
    scales = facts.pop("scales")
    for line in _in_words(facts):
        console.result(line)
    for number, scale in enumerate(scales, 1):
        console.result(f"scale {number}: {', '.join(_in_words(scale, ' '))}")
    loops = f"{variant()}, {vector_bits()}-bit vectors" if vector_bits() else "numpy, not compiled"
    console.result(f"this machine: {loops}, --jobs {machine['jobs']}")
    console.note_if_slow()
    return 0


def _in_words(facts: Mapping[str, object], between: str = ": ") -> list[str]:
    return [f"{key.replace('_', ' ')}{between}{_word(value)}" for key, value in facts.items()]


def _word(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
