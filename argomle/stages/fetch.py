"""The fetch stage: from a GDAC to a local mirror of what a configuration needs."""

import itertools
import re
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from argomle.argo.derived import measured
from argomle.argo.download import Absent, Downloader, Failed, Forbidden, Untrusted
from argomle.argo.index import CORE_INDEX, SYNTHETIC_INDEX, BadIndex, Region, Selection, select
from argomle.argo.readers.arrays import netcdf_fault
from argomle.argo.readers.names import SYNONYMS
from argomle.config import Config
from argomle.errors import ArgomleError, InputError

FAILURES_IN_A_ROW = 20  # then the server or the network is down, and the rest would fail too
INDEX_FOLDERS = ("", "idx/")  # beside dac/ at a GDAC; in idx/ in Argo's S3 bucket
_LISTED = 10


@dataclass
class FetchReport:
    folder: Path
    selection: Selection
    downloaded: int = 0
    size: int = 0
    current: int = 0
    absent: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)

    def lines(self) -> list[str]:
        found = self.selection
        lines = [
            f"The index lists {found.rows:,} profiles, of which {found.profiles:,} are in the region and period.",
            f"Downloaded {self.downloaded:,} files ({self.size / 1e6:,.1f} MB) to {self.folder}; "
            f"{self.current:,} were up to date.",
        ]
        if found.unplaced or found.malformed:
            lines.append(
                f"Passed over in the index: {found.unplaced:,} with no position or date, {found.malformed:,} cut short."
            )
        troubles = {
            "Refused, as paths that would not stay in the target folder": [repr(name[:100]) for name in found.refused],
            "In the index but not on the server": sorted(self.absent),
            "Failed": [f"{name}: {reason}" for name, reason in sorted(self.failed.items())],
        }
        for title, items in troubles.items():
            if items:
                lines += [f"{title}: {len(items):,}", *(f"  {item}" for item in items[:_LISTED])]
        return lines


def fetch(config: Config, progress: Callable[[int, int], None]) -> FetchReport:
    """Download the profile files that the grid, its windows and the period need, unless they are here already."""
    folder = _dac_folder(config)
    downloader, selection = Downloader(config.fetch), Selection()
    region = Region(config.grid.lat, config.grid.lon, config.window.radius_km, config.window.box_deg)
    for name, ending in _indexes(config).items():
        index = _get_index(downloader, name, folder)
        try:
            select(index, region, config.input, ending if config.fetch.files == "floats" else None, selection)
        except BadIndex as error:
            index.unlink()
            raise InputError(f"{config.fetch.url}/{name} is not a profile index: {error}. Check fetch.url.") from None
    root = folder.resolve()
    outside = {
        parent
        for parent in {name.rpartition("/")[0] for name in selection.files}
        if not (folder / parent).resolve().is_relative_to(root)
    }
    selection.refused += [name for name in selection.files if name.rpartition("/")[0] in outside]
    files = {name: changed for name, changed in selection.files.items() if name.rpartition("/")[0] not in outside}
    report = FetchReport(folder, selection)
    if not files:
        advice = "Nothing to fetch. Check grid.lat, grid.lon, input.years and input.months."
        raise InputError("\n".join([advice, report.lines()[0], *report.lines()[2:]]))
    _download(downloader, files, report, progress)
    if report.failed or not report.downloaded + report.current:
        raise ArgomleError("\n".join([*report.lines(), "Run `argomle fetch` again to go on; finished files are kept."]))
    return report


def _dac_folder(config: Config) -> Path:
    """The folder that stands for the GDAC's dac/: the target itself if it has that name."""
    given = config.fetch.target or next(iter(config.input.paths), "")
    if not config.fetch.target and not config.resolve(given).exists():  # the folder in which a glob starts
        given = "/".join(itertools.takewhile(lambda part: not re.search(r"[*?[]", part), given.split("/")))
    target = config.resolve(given)
    is_file = target.is_file() or (not target.is_dir() and target.suffix in (".nc", ".csv", ".gz", ".parquet"))
    if not given or is_file:
        raise InputError("fetch needs a folder to fill. Set fetch.target, or put a folder first in input.paths.")
    if target.resolve().is_relative_to(config.resolve(config.output).resolve()):
        raise InputError(f"{target} is under the output folder, where input is never read. Choose another folder.")
    return target if target.name == "dac" else target / "dac"


def _indexes(config: Config) -> dict[str, str]:
    """Each index to read, with the ending of a whole float's file of that kind."""
    names = [part for name in config.input.variables for part in measured(name)]
    core = [name.partition("_")[0] in SYNONYMS["temp"] + SYNONYMS["psal"] for name in names]
    wanted = {"auto": (any(core), not all(core)), "core": (True, False), "synthetic": (False, True)}[config.fetch.index]
    return dict(itertools.compress([(CORE_INDEX, "_prof.nc"), (SYNTHETIC_INDEX, "_Sprof.nc")], wanted))


def _get_index(downloader: Downloader, name: str, folder: Path) -> Path:
    """Kept hidden and apart for each server: it changes daily, which must not look like a change of input."""
    url = downloader.settings.url
    cache = folder / ".index" / re.sub(r"\W+", "-", url)[:200]
    refusal = ""
    for served in (place + name + ending for place in INDEX_FOLDERS for ending in (".gz", "")):
        try:
            downloader.get(served, cache / served, lambda _: None)
        except Absent:
            continue
        except Forbidden as error:
            refusal = f" that it will give out ({error})"
            continue
        except Untrusted as error:
            raise ArgomleError(
                f"cannot trust {url}: {error}. Check fetch.url and this machine's clock. If your site inspects HTTPS, "
                "or Python lacks the system's certificates, name a file of the right ones in SSL_CERT_FILE."
            ) from None
        except Failed as error:
            raise ArgomleError(
                f"cannot download {url}/{served}: {error}. Check fetch.url and the network "
                "(compute nodes often have none), then run again."
            ) from None
        return cache / served
    raise InputError(
        f"{url} has no {name}{refusal}. Set fetch.url to the folder of a GDAC that holds dac/, and the index or idx/."
    )


def _download(
    downloader: Downloader, files: dict[str, float], report: FetchReport, progress: Callable[[int, int], None]
) -> None:
    def get(name: str) -> int:
        path = report.folder / name
        if path.is_file() and path.stat().st_mtime >= files[name] and not netcdf_fault(path):
            return 0
        return downloader.get(f"dac/{name}", path, netcdf_fault, files[name])

    connections, waiting = downloader.settings.connections, iter(files)
    running: dict[Future[int], str] = {}
    done = in_a_row = 0
    progress(0, len(files))
    with ThreadPoolExecutor(connections) as pool:
        try:
            while in_a_row < FAILURES_IN_A_ROW:
                running |= {
                    pool.submit(get, name): name for name in itertools.islice(waiting, 2 * connections - len(running))
                }
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    in_a_row = 0 if _record(future, running.pop(future), report) else in_a_row + 1
                    done += 1
                    progress(done, len(files))
        finally:
            downloader.stop.set()


def _record(future: Future[int], name: str, report: FetchReport) -> bool:
    """False if the file failed."""
    try:
        size = future.result()
    except Absent:
        report.absent.append(name)
    except Failed as error:
        report.failed[name] = str(error)
    else:
        report.size += size
        report.downloaded += bool(size)
        report.current += not size
    return name not in report.failed
