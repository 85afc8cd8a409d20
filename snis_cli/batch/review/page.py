"""Gather what is said of each file, rank the files, and fill in the page."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import metadata, resources
from pathlib import Path

import jinja2

from snis_cli.atomic import written_aside
from snis_cli.batch.explain import explain
from snis_cli.batch.restore.job import RestoreJob
from snis_cli.batch.review.charts import Chart, chart_of
from snis_cli.batch.review.doubts import WORTH_SAYING, Doubt, doubts_of, oddities
from snis_cli.batch.review.pictures import BYTES_A_SAMPLE, LARGEST, Cut, Pictures, pictures_of
from snis_cli.batch.sources import Unread, in_natural_order
from snis_cli.batch.task import Outcome, Task, make_folder_for
from snis_cli.restoration.assemble import Executor

# Bytes of the whole page, and of one file's markup and sentences.
ROOM, MARKUP = 27e6, 1500
# So many files at the top get so many shares of the room for pictures; a doubtful one further down gets so
# many, and any other gets one.
LEADING, LEADING_SHARES, DOUBTFUL_SHARES = 20, 40, 6
MOST_CHARTS = 8


@dataclass(frozen=True)
class Entry:
    task: Task
    outcome: Outcome
    flags: str | None
    """Of the plane that is shown."""
    doubts: list[Doubt]

    @property
    def weight(self) -> float:
        """Several doubts weigh more than the largest, but less than their sum."""
        return math.hypot(*(doubt.weight for doubt in self.doubts if doubt.ranks))

    @property
    def is_doubtful(self) -> bool:
        return bool(self.doubts) and self.doubts[0].weight >= 1

    @property
    def reasons(self) -> list[str]:
        return [doubt.words for doubt in self.doubts if doubt.weight >= WORTH_SAYING]

    @property
    def noises_differ(self) -> bool:
        return any(noise != self.outcome.noises[0] for noise in self.outcome.noises)

    @property
    def text_size(self) -> int:
        lines = self.flags or "", self.outcome.error or "", *self.outcome.warnings, *self.outcome.notes
        paths = str(self.task.source), str(self.task.output)
        return MARKUP + sum(map(len, lines + paths)) + 30 * len(self.outcome.means)


@dataclass(frozen=True)
class Card:
    entry: Entry
    pictures: Pictures | None = None
    charts: Sequence[Chart] = ()
    fault: str | None = None
    """Why there are no pictures."""


@dataclass
class Report:
    job: RestoreJob
    command: str
    configured: Mapping[str, object]
    """What a config file added to the command."""
    sequence: bool
    unread: Sequence[Unread]
    entries: list[Entry] = field(default_factory=list)

    def add(self, task: Task, outcome: Outcome, flags: str | None) -> None:
        doubts = doubts_of(outcome, self.job.settings.strength)
        self.entries.append(Entry(task, replace(outcome, plans=()), flags, doubts))

    def write(self, path: Path, executor: Executor, plain: Callable[[str], str]) -> None:
        """`plain` spells out the characters of a name that would not show."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["plain"] = lambda value: plain(str(value))
        template = environment.from_string(
            resources.files(__package__).joinpath("page.html").read_text("utf-8")
        )
        entries = ranked(self.entries)
        make_folder_for(path)
        cuts = list(zip(entries, _rooms(entries), strict=True))
        parts = template.generate(
            report=self,
            version=metadata.version("snis-cli"),
            counts=self._counts(),
            sequences=list(self._sequences()),
            cards=executor.map(lambda cut: self._card(*cut), cuts),
        )
        with (
            written_aside(path) as aside,
            aside.open("w", encoding="utf-8", errors="backslashreplace") as file,
        ):
            file.writelines(parts)

    def _counts(self) -> dict[str, int]:
        outcomes = [entry.outcome for entry in self.entries]
        statuses = Counter("unchanged" if each.changed is False else each.status for each in outcomes)
        return {
            "restored": statuses["done"],
            "unchanged": statuses["unchanged"],
            "skipped as already done": statuses["skipped"],
            "failed": statuses["failed"],
            "not readable": len(self.unread),
        }

    def _sequences(self) -> Iterator[tuple[Path, Chart]]:
        folders: dict[Path, list[tuple[float, float] | None]] = defaultdict(list)
        for entry in sorted(self.entries, key=lambda entry: in_natural_order(entry.task.source.name)):
            folders[entry.task.source.parent].append(next(iter(entry.outcome.means), None))
        for folder in sorted(folders) if self.sequence else ():
            if chart := chart_of(folders[folder], range(len(folders[folder])), "frame"):
                yield folder, chart

    def _card(self, entry: Entry, room: float) -> Card:
        outcome = entry.outcome
        if outcome.place is None:
            return Card(entry)
        cut = Cut(entry.task, outcome.place, outcome.noises[outcome.place[0]].levels, outcome.factor, room)
        try:
            pictures = pictures_of(cut, self.job)
        except Exception as error:  # The rest of the page is still of use.
            return Card(entry, fault=explain(error))
        series = pictures.series if len(pictures.series) <= MOST_CHARTS else [range(len(outcome.means))]
        charts = (chart_of(outcome.means, each, "plane") for each in series)
        return Card(entry, pictures, [chart for chart in charts if chart])


def ranked(entries: Sequence[Entry]) -> list[Entry]:
    """The failed, the doubtful, and the rest; each from the weightiest down."""

    def key(pair: tuple[Entry, float]) -> tuple[bool, bool, float, Path]:
        entry, oddity = pair
        weight = math.hypot(entry.weight, oddity)
        return entry.outcome.status != "failed", not entry.is_doubtful, -weight, entry.task.source

    pairs = zip(entries, oddities([entry.outcome for entry in entries]), strict=True)
    return [entry for entry, _ in sorted(pairs, key=key)]


def _rooms(entries: Sequence[Entry]) -> Iterator[float]:
    """Bytes for each one's pictures. What a file cannot use goes to those after it."""
    shown = [entry.outcome.place is not None for entry in entries]
    last = [at for at, has in enumerate(shown) if has][:LEADING][-1:]
    shares = [
        has and (LEADING_SHARES if [at] <= last else DOUBTFUL_SHARES if entry.is_doubtful else 1)
        for at, (entry, has) in enumerate(zip(entries, shown, strict=True))
    ]
    left, total = max(ROOM - sum(entry.text_size for entry in entries), 0), sum(shares)
    for share in shares:
        room = min(left * share / total, 3 * BYTES_A_SAMPLE * LARGEST**2) if share else 0
        left, total = left - room, total - share
        yield room
