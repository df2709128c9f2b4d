"""A dataset that is being filled: the only copy of its data, and a receipt for each job."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

from ...formats.atomic import write_json
from ...formats.dataset_file import read_text_entry
from ...formats.kept_work import make_read_error, read_kept
from ..jobs import Json

KEY_ENTRY = "study_key"
_NAME = "unfinished.h5"


@dataclass(frozen=True)
class Draft:
    """The unfinished dataset of the study with the hash `key`, under the folder `jobs`."""

    jobs: Path
    key: str

    @property
    def file(self) -> Path:
        return self.jobs / self.key / _NAME

    def is_at(self, path: Path) -> bool:
        """Whether `path` holds this study's data, finished or not. OSError if it is unreadable."""
        return read_text_entry(path, KEY_ENTRY) == self.key

    def clear(self) -> None:
        """Start from nothing. A receipt means nothing without the file that it was given for."""
        if self.file.exists() and self.file.stat().st_size:
            # Only this study writes here, so this is its work even if the key did not show it.
            raise make_read_error(self.file, "it does not show the key of its study")
        if self.file.parent.exists():
            shutil.rmtree(self.file.parent)
        self.file.parent.mkdir()

    def write_receipt(self, first: int, cautions: list[Json]) -> None:
        """Note that the job that starts at receiver `first` is on the disk."""
        write_json(self.file.with_name(f"{first}.json"), cautions)

    def read_receipts(self) -> dict[int, list[Json]]:
        """The cautions of the finished jobs, by their first receivers, in order."""
        try:
            # Unlike glob, this does not take a folder that cannot be listed for an empty one.
            files = [file for file in self.file.parent.iterdir() if file.suffix == ".json"]
        except FileNotFoundError:
            return {}
        receipts = {}
        for file in files:
            content = read_kept(file) or b""
            try:
                receipts[int(file.stem)] = json.loads(content)
            except ValueError:
                continue  # The receipt is damaged, so its job runs again.
        return dict(sorted(receipts.items()))

    def find_others(self) -> list[Path]:
        """The folders of unfinished datasets with other settings."""
        return sorted(file.parent for file in self.jobs.glob(f"*/{_NAME}") if file != self.file)
