"""A folder of finished chunks, from which an interrupted run resumes."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from gpusdp._formats import read, write
from gpusdp._formats.files import atomic_writer, remove_partial_files
from gpusdp._plan.tuning import Trial
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.result import Result

VERSION = 1
MANIFEST = "manifest.json"
WAYS = "gpu_ways"  # the manifest's optional entry: the way that timing has kept for each shape


def fingerprint(name: str, source: Any, is_generated: bool) -> str:
    """Returns a string that identifies an input's data."""
    if isinstance(source, Recipe):
        return repr(source)
    if not is_generated and Path(name).is_file():
        with open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    digest = hashlib.sha256()  # of a generated problem, or one from a pipe, which cannot be reread
    for array, _ in source._form.arrays():
        for numbers in (array.data, *array.coords) if sp.issparse(array) else (array,):
            digest.update(numbers.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A checkpoint folder. Its files are written atomically, so a killed run cannot damage it."""

    def __init__(
        self, folder: Path, data: list[str], options: dict[str, Any], chunk_sizes: list[int]
    ) -> None:
        self.folder = folder
        wanted = {"gpusdp_checkpoint": VERSION, "data": data, "options": options}
        wanted = json.loads(json.dumps(wanted))
        self._identity, self._ways = wanted, dict[str, str]()
        if (folder / MANIFEST).exists():
            self.chunk_sizes, self._ways = self._resume(wanted)
        else:
            if folder.exists() and any(path.suffix != ".partial" for path in folder.iterdir()):
                raise ValueError(
                    f"{folder} is not empty and holds no checkpoint; choose another folder"
                )
            folder.mkdir(parents=True, exist_ok=True)
            self.chunk_sizes = chunk_sizes
            self._write_manifest()
        remove_partial_files(folder, rf"{re.escape(MANIFEST)}|input-\d+-from-\d+\.npz")

    def _write_manifest(self) -> None:
        plan = {"chunk_sizes": self.chunk_sizes} | ({WAYS: self._ways} if self._ways else {})
        with atomic_writer(self.folder / MANIFEST) as file:
            file.write(json.dumps(self._identity | plan, indent=2).encode())

    def _resume(self, wanted: dict[str, Any]) -> tuple[list[int], dict[str, str]]:
        """Checks that the manifest matches this run, and returns its chunk sizes and ways."""
        try:
            found = json.loads((self.folder / MANIFEST).read_text())
            version, data, options = (found[name] for name in wanted)
            chunk_sizes = [max(1, int(size)) for size in found["chunk_sizes"]]
            ways = {shape: str(way) for shape, way in dict(found.get(WAYS, {})).items()}
            before, now = ({"precision": "auto"} | each for each in (options, wanted["options"]))
        except ValueError, KeyError, TypeError:
            raise ValueError(f"{self.folder / MANIFEST} is damaged, or is not gpusdp's") from None
        changes = [
            f"{name} was {before.get(name)} and is now {now.get(name)}"
            for name in sorted({*before, *now})
            if before.get(name) != now.get(name)
        ]
        if version != VERSION:
            changes = [f"it has format version {version}, which this gpusdp does not read"]
        elif data != wanted["data"]:
            changes = ["it was made from other data"]
        if changes:
            raise ValueError(
                f"cannot resume from {self.folder}: {'; '.join(changes)}. "
                "Choose another folder, or delete this one."
            )
        return chunk_sizes, ways

    def trials(self) -> dict[str, Trial]:
        """Returns the trials that earlier runs have decided."""
        return {shape: Trial(kept=way) for shape, way in self._ways.items()}

    def save_trials(self, trials: dict[str, Trial]) -> None:
        ways = self._ways | {shape: trial.kept for shape, trial in trials.items() if trial.kept}
        if ways != self._ways:
            self._ways = ways
            self._write_manifest()

    def _path(self, source: int, first: int) -> Path:
        return self.folder / f"input-{source}-from-{first}.npz"

    def has(self, source: int, first: int) -> bool:
        return self._path(source, first).exists()

    def load(self, source: int, first: int) -> Result:
        return read(self._path(source, first))

    def save(self, source: int, first: int, result: Result) -> None:
        write(self._path(source, first), result)
