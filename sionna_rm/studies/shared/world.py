"""The description of the scene and the arrays that a job runs with, which is part of its key."""

from hashlib import sha256
from pathlib import Path
from typing import Self

from ...formats.scene_files import hash_scene
from ...models import MODELS
from ..jobs import Json
from .settings import SINGLE_ELEMENT, Array, Grove, Material, Obstacle, SceneStudy, Section, Solver

Position = tuple[float, float, float]  # m


class World(Section):
    """Everything about a scene that results depend on, the files' contents included.

    Attributes:
        obstacles: Each one, the hash of its mesh, and where it goes if it has no position.
    """

    scene: str
    digest: str
    materials: tuple[tuple[str, str | Material], ...]
    extend_materials: tuple[str, ...]
    frequency: float  # Hz
    obstacles: tuple[tuple[Obstacle, str, Position], ...] = ()

    @classmethod
    def from_study(cls, study: SceneStudy, frequency: float) -> Self:
        """The study's scene at the carrier `frequency` [Hz], without obstacles."""
        return cls(
            scene=study.scene,
            digest=hash_scene(Path(study.scene)),
            materials=tuple(sorted(study.materials.items())),
            extend_materials=tuple(study.extend_materials),
            frequency=frequency,
        )

    def has_scene_of(self, other: Self) -> bool:
        """Whether the two differ at most in what can be changed in a loaded scene."""
        changeable = {"frequency", "obstacles"}
        return self.model_dump(exclude=changeable) == other.model_dump(exclude=changeable)


class Setup(Section):
    """What a trace depends on, apart from where its devices are."""

    world: World
    solver: Solver
    foliage: tuple[Grove, ...]
    tx_array: Array = SINGLE_ELEMENT
    rx_array: Array = SINGLE_ELEMENT

    @classmethod
    def from_study(cls, study: SceneStudy, frequency: float, **given: object) -> Self:
        """The setup at the carrier `frequency` [Hz]. Fields not `given` are the study's keys."""
        keys = {name: value for name, value in study if name in cls.model_fields}
        return cls.model_validate(keys | given | {"world": World.from_study(study, frequency)})

    def gather_options(self, model: str) -> Json:
        """The keywords for `sionna_rm.trace`. A study measures errors, so it estimates none."""
        ignored = {"tolerance"} - set(MODELS[model].own_options)
        options = self.solver.model_dump(exclude_none=True, exclude=ignored)
        return options | {"foliage": [grove.volume for grove in self.foliage], "self_check": False}


def hash_file(path: str) -> str:
    """The SHA-256 of a file's content."""
    return sha256(Path(path).read_bytes()).hexdigest()
