"""The ways to get a trace, a survey or a channel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, Literal, cast

from numpy.typing import ArrayLike

from .. import drop_in
from .. import scene as scenes
from ..channel.channel import Channel
from ..formats.atomic import Destination
from ..models import make_model, make_options
from ..optics.displaced import Estimator
from ..optics.foliage import Foliage
from ..options import DISPLACEMENTS, Arrays
from ..pipeline import compute_channel
from .launch import Launch
from .path_cap import warn_if_over_cap
from .saving import read_record
from .signatures import HasLoopMode, Result, pick_given, takes_options
from .survey import Survey, make_survey
from .trace import Trace, make_trace

if TYPE_CHECKING:
    from sionna.rt import Paths, Scene  # noqa: F401  A base class names `Paths` in a string.


@takes_options
def trace(
    scene: Scene,
    model: str = "rm-rt",
    *,
    max_depth: int = 3,
    max_num_paths_per_src: int = 1_000_000,
    samples_per_src: int = 1_000_000,
    synthetic_array: bool = True,
    los: bool = True,
    specular_reflection: bool = True,
    diffuse_reflection: bool = False,
    refraction: bool = True,
    diffraction: bool | Literal["full"] = False,
    edge_diffraction: bool = False,
    diffraction_lit_region: bool = True,
    seed: int = 42,
    arrays: Arrays | None = None,
    foliage: Sequence[Foliage] = (),
    edge_coefficient: Literal["utd", "sionna"] = "utd",
    walls: Literal["physical", "sionna"] | None = None,
    bandwidth: float | None = None,
    air_loss: float | Callable[[float], float] = 0.0,
    self_check: bool = True,
    tolerance: float = 1e-6,
    anchors: int | None = None,
    region: float | Mapping[str, ArrayLike] | None = None,
    memory_budget: float = 512e6,
    displacements: ArrayLike = DISPLACEMENTS,
    estimator: Estimator = "angles",
    pairs: ArrayLike | None = None,
    progress: bool = True,
    receivers_per_launch: int = 1,
) -> Trace:
    """Launch rays in `scene` once, for channels of any arrays and poses afterwards.

    Args:
        scene: A `sionna.rt.Scene` with arrays and devices. It is left unchanged.
        model: "constant", "pwa", "rm-rt", "rm-dp", "replay" or "exhaustive".

    Returns:
        A `Trace`, whose `channel` method gives the channels.
    """
    given = pick_given(locals())
    chosen = make_model(model)
    with scenes.Context(scene, make_options(chosen, **given)) as context:
        return make_trace(context, chosen)


@takes_options
def survey(
    scene: Scene,
    *,
    max_depth: int = 3,
    max_num_paths_per_src: int = 1_000_000,
    samples_per_src: int = 1_000_000,
    synthetic_array: bool = True,
    los: bool = True,
    specular_reflection: bool = True,
    diffuse_reflection: bool = False,
    refraction: bool = True,
    diffraction: bool | Literal["full"] = False,
    edge_diffraction: bool = False,
    diffraction_lit_region: bool = True,
    seed: int = 42,
    arrays: Arrays | None = None,
    foliage: Sequence[Foliage] = (),
    edge_coefficient: Literal["utd", "sionna"] = "utd",
    walls: Literal["physical", "sionna"] | None = None,
    bandwidth: float | None = None,
    air_loss: float | Callable[[float], float] = 0.0,
    self_check: bool = True,
    tolerance: float = 1e-6,
    anchors: int | None = None,
    region: float | Mapping[str, ArrayLike] | None = None,
    memory_budget: float = 512e6,
) -> Survey:
    """Launch rays from the transmitters of `scene` once, for receivers anywhere afterwards.

    Args:
        scene: A `sionna.rt.Scene` with transmitters and `tx_array`. It needs no receiver, so
            `region` and `anchors` are for the transmitters.

    Returns:
        A `Survey`, whose `channel` method takes the receivers' positions.
    """
    given = pick_given(locals())
    with scenes.Context(scene, make_options(make_model("replay"), **given)) as context:
        return make_survey(context)


def load(path: Destination) -> Trace | Survey:
    """Open what `Trace.save` or `Survey.save` wrote. This loads neither Sionna nor any pickle.

    Args:
        path: The file, from this release or an earlier one.

    Returns:
        The `Trace` or `Survey`.
    """
    record = read_record(path)
    return Survey(record) if isinstance(record, Launch) else Trace(*record)


class _Solver(Generic[Result]):
    """A model's name, and the options that every call starts from."""

    _makes_paths = False  # Whether the result is Sionna's, and so can carry gradients.

    def __init__(self, model: str, options: dict[str, object]) -> None:
        make_options(make_model(model), **options)
        self.model = model
        self._options = options

    def __repr__(self) -> str:
        return f"{type(self).__name__}(model={self.model!r})"

    @takes_options
    def __call__(
        self,
        scene: Scene,
        max_depth: int = 3,
        max_num_paths_per_src: int = 1_000_000,
        samples_per_src: int = 1_000_000,
        synthetic_array: bool = True,
        los: bool = True,
        specular_reflection: bool = True,
        diffuse_reflection: bool = False,
        refraction: bool = True,
        diffraction: bool | Literal["full"] = False,
        edge_diffraction: bool = False,
        diffraction_lit_region: bool = True,
        seed: int = 42,
        *,
        arrays: Arrays | None = None,
        foliage: Sequence[Foliage] = (),
        edge_coefficient: Literal["utd", "sionna"] = "utd",
        walls: Literal["physical", "sionna"] | None = None,
        bandwidth: float | None = None,
        air_loss: float | Callable[[float], float] = 0.0,
        self_check: bool = True,
        tolerance: float = 1e-6,
        anchors: int | None = None,
        region: float | Mapping[str, ArrayLike] | None = None,
        memory_budget: float = 512e6,
        displacements: ArrayLike = DISPLACEMENTS,
        estimator: Estimator = "angles",
        pairs: ArrayLike | None = None,
        progress: bool = True,
        receivers_per_launch: int = 1,
    ) -> Result:
        """Trace a scene once, for the arrays and devices as they stand.

        Args:
            scene: A `sionna.rt.Scene` with arrays and devices. It is left unchanged.

        Returns:
            The paths between all transmitters and receivers, as a `Channel` from `PathSolver` and
            as a `sionna.rt.Paths` from `NearFieldSolver`.
        """
        given = self._options | pick_given(locals())
        model = make_model(self.model)
        differentiable = self._makes_paths and model.solves_each_pair
        with scenes.Context(scene, make_options(model, **given), differentiable) as context:
            if self._makes_paths and not context.options.arrays:
                scene.all_set(radio_map=False)
            channel = compute_channel(context, model, context.read_links())
            if "max_num_paths_per_src" in given:
                warn_if_over_cap(context, channel)
        result = drop_in.NearFieldPaths(context, channel) if self._makes_paths else channel
        return cast(Result, result)


class PathSolver(_Solver[Channel]):
    """Takes what `sionna.rt.PathSolver` takes, and returns a `Channel`."""

    @takes_options
    def __init__(
        self,
        model: str = "rm-rt",
        *,
        deterministic: bool = True,
        max_depth: int = 3,
        max_num_paths_per_src: int = 1_000_000,
        samples_per_src: int = 1_000_000,
        synthetic_array: bool = True,
        los: bool = True,
        specular_reflection: bool = True,
        diffuse_reflection: bool = False,
        refraction: bool = True,
        diffraction: bool | Literal["full"] = False,
        edge_diffraction: bool = False,
        diffraction_lit_region: bool = True,
        seed: int = 42,
        arrays: Arrays | None = None,
        foliage: Sequence[Foliage] = (),
        edge_coefficient: Literal["utd", "sionna"] = "utd",
        walls: Literal["physical", "sionna"] | None = None,
        bandwidth: float | None = None,
        air_loss: float | Callable[[float], float] = 0.0,
        self_check: bool = True,
        tolerance: float = 1e-6,
        anchors: int | None = None,
        region: float | Mapping[str, ArrayLike] | None = None,
        memory_budget: float = 512e6,
        displacements: ArrayLike = DISPLACEMENTS,
        estimator: Estimator = "angles",
        pairs: ArrayLike | None = None,
        progress: bool = True,
        receivers_per_launch: int = 1,
    ) -> None:
        """The options given here hold for every call that does not give its own.

        Args:
            model: As in `sionna_rm.trace`.
            deterministic: Sionna's. It has no effect, since results are always repeatable.
        """
        super().__init__(model, pick_given(locals()))


class NearFieldSolver(_Solver["Paths"], HasLoopMode):
    """Stands in for `sionna.rt.PathSolver`, and returns a `sionna.rt.Paths`.

    Every element pair gets its own delay, gain and visibility, whatever `synthetic_array` is: that
    only chooses the shapes.
    """

    _makes_paths = True

    @takes_options
    def __init__(
        self,
        deterministic: bool = False,
        *,
        model: str = "replay",
        max_depth: int = 3,
        max_num_paths_per_src: int = 1_000_000,
        samples_per_src: int = 1_000_000,
        synthetic_array: bool = True,
        los: bool = True,
        specular_reflection: bool = True,
        diffuse_reflection: bool = False,
        refraction: bool = True,
        diffraction: bool | Literal["full"] = False,
        edge_diffraction: bool = False,
        diffraction_lit_region: bool = True,
        seed: int = 42,
        arrays: Arrays | None = None,
        foliage: Sequence[Foliage] = (),
        edge_coefficient: Literal["utd", "sionna"] = "utd",
        walls: Literal["physical", "sionna"] | None = None,
        bandwidth: float | None = None,
        air_loss: float | Callable[[float], float] = 0.0,
        self_check: bool = True,
        tolerance: float = 1e-6,
        anchors: int | None = None,
        region: float | Mapping[str, ArrayLike] | None = None,
        memory_budget: float = 512e6,
        displacements: ArrayLike = DISPLACEMENTS,
        estimator: Estimator = "angles",
        pairs: ArrayLike | None = None,
        progress: bool = True,
        receivers_per_launch: int = 1,
    ) -> None:
        """The options given here hold for every call that does not give its own.

        Args:
            deterministic: Sionna's. It has no effect, since results are always repeatable.
            model: As in `sionna_rm.trace`.
        """
        if isinstance(deterministic, str):
            raise TypeError(f"Give the model by name: NearFieldSolver(model={deterministic!r})")
        super().__init__(model, pick_given(locals()))
