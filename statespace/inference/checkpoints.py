"""Chains on disk, so that a fit survives being stopped.

Each batch of draws is written once, before the chain file that counts it. Every file is replaced
atomically, so a crash at any moment leaves the previous checkpoint whole.
"""

import json
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pydantic

from statespace.errors import InputError
from statespace.inference.chains import Batch, Chain
from statespace.io import ownership, records
from statespace.io.atomic import atomic_path

_IDENTITY = {
    "model": str, "method": str, "options": dict, "priors": dict, "data": str, "chains": int,
    "warmup": int | None, "seed": pydantic.NonNegativeInt,
}  # fmt: skip
_COUNTERS = (
    "steps", "draws", "target", "seconds", "dims", "shortenings", "shortened_at", "restarts",
    "discarded",
)  # fmt: skip
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_Route = TypeVar("_Route")


class Checkpoint:
    """A folder with the identity of a fit, and the state and draws of its chains."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._identity = folder / ownership.IDENTITY
        self._route = folder / "route.npz"

    def identity(self) -> dict[str, Any] | None:
        """What the chains are sampling; None if there is no checkpoint."""
        if not self._identity.exists():
            return None
        try:
            identity = records.parse_record(self._identity)
            records.check_keys(
                identity, _IDENTITY, {"shortcut": str, "revision": pydantic.PositiveInt}
            )
        except ValueError as error:
            raise self._damaged(error) from error
        return identity

    def begin(self, identity: Mapping[str, Any]) -> None:
        """Start an empty checkpoint."""
        self.remove()
        records.write_record(self._identity, identity)

    def remove(self) -> None:
        """Delete the checkpoint, its identity first so that no part passes for a whole."""
        for file in reversed(ownership.checkpoint_files(self.folder)):
            file.unlink()
        with suppress(OSError):  # a user's files in it stay
            for scratch in self.folder.glob(".*.partial"):
                scratch.unlink()
            self.folder.rmdir()

    def save(self, chain: Chain) -> None:
        """Store a chain after a slice of work, which has added one batch at most."""
        if chain.batches:
            _write(self._batch_file(chain, len(chain.batches) - 1), chain.batches[-1]._asdict())
        header = {name: getattr(chain, name) for name in _COUNTERS}
        header.update(rng=chain.rng.bit_generator.state, batches=len(chain.batches))
        _write(
            self._chain_file(chain),
            {
                "header": {"json": json.dumps(header)},
                "state": chain.state or {},
                "coords": chain.coords,
            },
        )

    def restore(self, chain: Chain) -> None:
        """Bring a new chain up to where it was last saved, if it ever was."""
        if not self._chain_file(chain).exists():
            return
        try:
            stored = _read(self._chain_file(chain))
            header = json.loads(stored["header"]["json"].item())
            if "discarded" not in header:
                header |= self._counters_since_added(header)
            chain.restarts = header["restarts"]  # which names the files of its draws
            for index in range(header["batches"]):
                batch = _read(self._batch_file(chain, index))
                chain.batches.append(Batch(batch["values"], batch.get("diagnostics", {})))
            chain.rng.bit_generator.state = header["rng"]
            vars(chain).update({name: header[name] for name in _COUNTERS})
            chain.state = {k: v if v.ndim else v.item() for k, v in stored["state"].items()}
            chain.coords = stored.get("coords", {})
        except _UNREADABLE as error:
            raise self._damaged(error) from error

    def begin_stage(self, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Discard the chains, and then store the route that new ones will take."""
        files = set(ownership.checkpoint_files(self.folder)) - {self._identity, self._route}
        for file in sorted(files, key=lambda file: "draws" in file.name):  # those that count, first
            file.unlink()
        _write(self._route, {"header": {"json": json.dumps(plain)}, "arrays": arrays})

    def route(
        self, from_stored: Callable[[dict[str, Any], dict[str, np.ndarray]], _Route]
    ) -> _Route | None:
        """What `begin_stage` last stored; None if it never did."""
        try:
            if not self._route.exists() and not any(self.folder.glob("chain-*.npz")):
                return None
            stored = _read(self._route)
            return from_stored(json.loads(stored["header"]["json"].item()), stored["arrays"])
        except _UNREADABLE as error:
            raise self._damaged(error) from error

    def _counters_since_added(self, header: Mapping[str, int]) -> dict[str, int]:
        """Version 0.1.0 shortened steps only at a restart, and did not count what it discarded."""
        warmup = (self.identity() or {})["warmup"]
        discarded = max(header["steps"] - warmup, 0) - header["draws"]
        return {"shortenings": header["restarts"], "shortened_at": 0, "discarded": discarded}

    def _chain_file(self, chain: Chain) -> Path:
        return self.folder / f"chain-{chain.index}.npz"

    def _batch_file(self, chain: Chain, index: int) -> Path:
        return self.folder / f"chain-{chain.index}-draws-{chain.restarts}-{index}.npz"

    def _damaged(self, error: Exception) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} is damaged ({error}). "
            "Start the fit again with --overwrite."
        )


def _write(file: Path, groups: Mapping[str, Mapping[str, Any]]) -> None:
    arrays = {f"{group}:{k}": v for group, members in groups.items() for k, v in members.items()}
    with atomic_path(file) as path, path.open("wb") as stream:
        np.savez(stream, **arrays)


def _read(file: Path) -> dict[str, dict[str, np.ndarray]]:
    groups: dict[str, dict[str, np.ndarray]] = {}
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        for key in arrays:
            group, _, name = key.partition(":")
            groups.setdefault(group, {})[name] = arrays[key]
    return groups
