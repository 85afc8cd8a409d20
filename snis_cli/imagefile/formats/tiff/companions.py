"""The file `*.companion.ome`, which describes a set of TIFFs from beside them."""

import os
from functools import lru_cache
from pathlib import Path

from snis_cli.atomic import written_aside
from snis_cli.errors import SnisError
from snis_cli.imagefile import ome
from snis_cli.imagefile.output import Output


def copy_companions(source: Path, output: Output) -> None:
    """Each file of a set writes the same companion, so any shard or resumed run leaves one."""
    if source.stem != output.final.stem or output.layouts[0].bilevel:
        return  # Under another name, or as a fax, the file has left its set.
    for path in _companions_in(source.parent, source.parent.stat().st_mtime_ns):
        xml, target = path.read_bytes(), output.final.with_name(path.name)
        if source.name not in ome.file_names(xml) or (target.exists() and target.samefile(path)):
            continue
        if target.exists() and ome.stems(target.read_bytes()) != ome.stems(xml):
            raise SnisError(f"{target}: describes another set of files; choose another output folder")
        dtype = output.layouts[0].sample.dtype if output.retyped else None
        with written_aside(target) as aside:
            aside.write_bytes(ome.renamed(ome.updated(xml, dtype, output.zoom), source, output.final))


@lru_cache(maxsize=8)
def _companions_in(folder: Path, version: int) -> list[Path]:
    """Listing a folder for each of its files would take quadratic time."""
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    return [folder / name for name in names if name.lower().endswith(".ome") and (folder / name).is_file()]
