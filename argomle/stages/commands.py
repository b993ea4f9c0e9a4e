"""The stages in their order, as the commands run them."""

from typing import Any

from argomle.errors import InputError
from argomle.products.gridfile import read_keys
from argomle.runner.session import Session
from argomle.stages import inventory as inventories
from argomle.stages.fit import ensure_fits, missing_tiles
from argomle.stages.inventory import Inventory
from argomle.stages.mean import ensure_means
from argomle.stages.merge import CLIMATOLOGY, summary
from argomle.stages.merge import merge as merge_tiles

OTHER_SHARDS = "This shard is done. The last one to finish writes the product."


def ingest(session: Session) -> None:
    inventory = inventories.current(session)
    session.reporter.say(f"{inventory.counts['kept']:,} profiles are in {inventory.path}")


def _fit(session: Session, data: Any = None) -> tuple[Inventory, bool]:
    with session.alone():
        inventory = inventories.current(session, data)
        ensure_means(session, inventory, inventory.slabs)
    return inventory, ensure_fits(session, inventory.slabs)


def fit(session: Session) -> None:
    whole = _fit(session)[1]
    session.reporter.say("Every tile is done: `argomle merge` writes the product." if whole else "This shard is done.")


def run(session: Session, data: Any = None) -> None:
    inventory, whole = _fit(session, data)
    if not whole:
        session.reporter.say(OTHER_SHARDS)
        return
    with session.alone():
        if read_keys(session.output / CLIMATOLOGY) != inventory.fit_keys:
            merge_tiles(session, inventory)
        session.reporter.say(*summary(inventory))


def merge(session: Session, partial: bool = False) -> None:
    inventory = inventories.stored(session.config)
    merge_tiles(session, inventory, partial)
    session.reporter.say(*summary(inventory))


def fitted(session: Session) -> Inventory:
    """The inventory of a finished fit, with its anomalies made anew if they have been lost."""
    with session.alone():
        inventory = inventories.stored(session.config)
        if any(slab.fit.folder.exists() for slab in inventory.slabs):
            ensure_means(session, inventory, inventory.slabs)
    if missing := missing_tiles(inventory.slabs):
        raise InputError(f"{session.output}: {missing}. Run `argomle run` first.")
    return inventory


def trends(session: Session) -> None:
    from argomle.stages.trends import trends as fit_trends

    with session.counting("trends", "bands") as progress:
        lines = fit_trends(session.config, session.backend, progress)
    session.reporter.say(*lines)
