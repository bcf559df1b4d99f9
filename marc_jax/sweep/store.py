"""A sweep's folder: who may write to it, and which chunks it already holds."""

import contextlib
import dataclasses
import errno
import hashlib
import io
import json
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from marc_jax.io.atomic import atomic_write
from marc_jax.sweep.chunks import FIELDS, Chunk, Span
from marc_jax.sweep.config import GOAL_DEFAULTS, SweepConfig, config_from_mapping, identity
from marc_jax.sweep.formats import FORMAT_VERSION, READABLE_VERSIONS, check_format, upgraded_chunk
from marc_jax.sweep.inputs import NO_DIGESTS, CodeDigests, Digests, changed_files
from marc_jax.sweep.outputs import write_output

MANIFEST = "sweep.json"
RESULTS = "results.nc"
SUMMARY = "summary.csv"
CHUNKS = "chunks"
LOCK = "sweep.lock"
#: The attribute of results.nc that tells one run's numbers from another's.
DIGEST = "digest"
#: Where sweep.json and results.nc keep their `Digests`, if they have any.
INPUTS = "inputs"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class ChunkStore:
    """One checksummed file for each span. Spans need not be equal, so the chunk size can change."""

    def __init__(self, folder: Path, config: SweepConfig, digests: Digests = NO_DIGESTS) -> None:
        self.folder = folder / CHUNKS
        self._realisations, self._code = config.realisations, digests.code
        decisive = json.dumps(identity(config)) + (digests.channels or "")
        self._sweep = hashlib.sha256(decisive.encode()).hexdigest()

    def write(self, chunk: Chunk) -> None:
        code = {"code": self._code} if self._code else {}
        about = json.dumps({"sweep": self._sweep, "span": chunk.span, "versions": chunk.versions, **code})
        with atomic_write(self._path(chunk.span)) as temporary, temporary.open("wb") as file:
            np.savez(file, about=about, **chunk.arrays)  # type: ignore[arg-type]

    def read(self, span: Span) -> Chunk:
        return self._read(span)[0]

    def outdated_methods(self, span: Span) -> list[str]:
        """Those whose code has changed since the chunk was solved."""
        return list(changed_files(self._read(span)[1], self._code)) if self._code else []

    def _read(self, span: Span) -> tuple[Chunk, CodeDigests]:
        path = self._path(span)
        # Read apart from parsing, so that a failing disk or network is never taken for damage.
        stored = path.read_bytes()
        try:
            with io.BytesIO(stored) as file:
                # NumPy stops reading where the array's header tells it to, which can skip the checksum.
                if zipfile.ZipFile(file).testzip() is not None:
                    raise ValueError("wrong checksum")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            about = json.loads(arrays.pop("about").item())
            arrays = upgraded_chunk(arrays)
            if (about["sweep"], Span(*about["span"]), set(arrays)) != (self._sweep, span, set(FIELDS)):
                raise ValueError("it holds something else")
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces as any of a dozen types from zipfile, NumPy and json.
            raise DamagedChunk(f"{path} is damaged ({error}); run the sweep again to recompute it") from None
        return Chunk(span, arrays, about["versions"]), about.get("code", {})

    def listed_spans(self) -> list[Span]:
        """The spans that have a file, in order."""
        try:
            names = [re.fullmatch(r"(\d+)-(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir()]
        except FileNotFoundError:
            return []
        return sorted(Span(*map(int, name.groups())) for name in names if name)

    def intact_spans(self, points: int, notify: Callable[[str], None]) -> list[Span]:
        """The spans held, in order and without overlaps. Damaged chunks are deleted."""
        self.folder.mkdir(exist_ok=True)
        spans: list[Span] = []
        for span in self.listed_spans():
            overlaps = spans and spans[-1].point == span.point and spans[-1].stop > span.start
            if overlaps or span.point >= points or not span.start < span.stop <= self._realisations:
                continue
            try:
                self.read(span)
            except DamagedChunk:
                notify(f"{self._path(span)} is damaged and will be recomputed")
                self._path(span).unlink(missing_ok=True)
            else:
                spans.append(span)
        return spans

    def gaps(self, points: int, spans: list[Span]) -> list[Span]:
        """What the ordered `spans` leave to do."""
        gaps, reached = [], [0] * points
        for span in spans:
            gaps.append(Span(span.point, reached[span.point], span.start))
            reached[span.point] = span.stop
        gaps += [Span(point, start, self._realisations) for point, start in enumerate(reached)]
        return sorted(gap for gap in gaps if gap.size)

    def _path(self, span: Span) -> Path:
        return self.folder / f"{span.point}-{span.start}-{span.stop}.npz"


class DamagedChunk(ValueError):
    """A chunk's file is cut short, altered, or from another sweep."""


@contextlib.contextmanager
def claim_folder(
    folder: Path, config: SweepConfig, digests: Digests, redo_changed: bool, notify: Callable[[str], None]
) -> Iterator[None]:
    """Hold `folder` for this sweep alone, or refuse without changing it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; a sweep needs a folder")
    _check_same_sweep(folder, config, digests, redo_changed)
    folder.mkdir(parents=True, exist_ok=True)
    # The lock dies with the process. The file stays: deleting it would let two sweeps lock two files.
    with (folder / LOCK).open("ab") as file:
        try:
            _lock(file)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ValueError(f"another sweep is running in {folder}") from None
            notify(f"{folder} cannot be locked ({error.strerror}); run only one sweep in it at a time")
        _check_same_sweep(folder, config, digests, redo_changed)
        _remove_unfinished_files(folder)
        manifest = {"format_version": FORMAT_VERSION, "config": dataclasses.asdict(config)}
        if digests != NO_DIGESTS:
            manifest[INPUTS] = digests._asdict()
        with write_output(folder / MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _check_same_sweep(folder: Path, config: SweepConfig, digests: Digests, redo_changed: bool) -> None:
    path = folder / MANIFEST
    if not path.exists():
        for name in (RESULTS, SUMMARY, CHUNKS):
            if (folder / name).exists():
                raise ValueError(
                    f"{folder} holds {name} but no {MANIFEST} to match it; choose another folder"
                )
        return
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
        stored = identity(config_from_mapping(manifest["config"])) if version in READABLE_VERSIONS else {}
        stored_digests = Digests(**manifest[INPUTS]) if INPUTS in manifest else NO_DIGESTS
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a readable sweep record ({error}); choose another folder") from None
    check_format(version, path)
    # Where nothing has finished, such as after a typing error in a function, no numbers can be mixed.
    holds_work = (folder / RESULTS).exists() or bool(ChunkStore(folder, config).listed_spans())
    if holds_work and config.channels and stored_digests.channels not in (None, digests.channels):
        raise ValueError(
            f"the channel file {config.channels['file']} has changed since the sweep in {folder} began; "
            "restore it, or choose another folder"
        )
    _check_same_config(folder, stored, identity(config))
    if holds_work and not redo_changed and (changed := changed_files(stored_digests.code, digests.code)):
        what = "; ".join(f"{', '.join(files)}, of {method}" for method, files in changed.items())
        raise ValueError(
            f"a method's code has changed since the sweep in {folder} began ({what}). Pass --redo-changed to "
            "solve such methods again and keep the others' results, or choose another folder"
        )


def _check_same_config(folder: Path, stored: dict[str, Any], current: dict[str, Any]) -> None:
    left_out = GOAL_DEFAULTS | {"channels": None}
    stored = left_out | stored
    changes = [
        f"{key} was {json.dumps(stored[key]):.200} and is now {json.dumps(value):.200}"
        for key, value in (left_out | current).items()
        if value != stored[key]
    ]
    if changes:
        raise ValueError(
            f"{folder} holds a sweep with a different config ({'; '.join(changes)}); choose another folder"
        )


def _remove_unfinished_files(folder: Path) -> None:
    """A kill leaves `atomic_write`'s temporary files behind, and they may be what fills the disk."""
    for pattern in (".results.*.tmp.nc", ".summary.*.tmp.csv", ".sweep.*.tmp.json", f"{CHUNKS}/.*.tmp.npz"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
