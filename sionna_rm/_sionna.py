"""Tell whether the installed Sionna RT is one that we can work with."""

import re
import sys
from collections.abc import Callable, Collection, Iterator
from functools import cache, reduce
from importlib import import_module, metadata
from inspect import isfunction, signature
from typing import Any, TypeVar

T = TypeVar("T")

_TESTED = "2.2.0"
_ADVICE = f"Run `pip install sionna-rt=={_TESTED}`, and restart Python."
_SEARCH = "path_solvers.sb_deterministic"
_GENERATOR = f"{_SEARCH}.SBDeterministicCandidateGenerator"
_FIELDS = "path_solvers.field_calculator.FieldCalculator"

# The private parts that we use, below `sionna.rt`, apart from those that we import by name.
# First, members of modules and classes.
_MEMBERS = {
    "Scene": "_endpoints",
    "RadioMaterial": "_diffraction_matrix _diffuse_reflection_matrix",
    _SEARCH: "fibonacci_lattice NO_PATH_RECORDED_MARKER NON_SPECULAR_PATH_MARKER",
    _GENERATOR: "MIN_SPEC_COUNT_SIZE _sample_radio_material _shoot_and_bounce_loop",
    _FIELDS: "_update_field",
}
# Attributes of instances. We set most of these, which would pass unnoticed under another name.
_ATTRIBUTES = {
    "RadioMaterial": "_eta_r _sigma _d _s _kx _scattering_pattern",
    "Paths": "_a_real _a_imag _tau _doppler _theta_t _phi_t _theta_r _phi_r _k_tx _k_rx _valid "
    "_interactions _shapes _primitives _vertices _src_positions _tgt_positions _tx_array _rx_array "
    "_tx_velocities _rx_velocities _num_tx _num_rx _max_num_paths _frequency _wavelength "
    "_synthetic_array _paths_buffer _paths_components_built",
    "PlanarRadioMap": "_pathgain_map",
    "MeshRadioMap": "_pathgain_map",
    "path_solvers.paths_buffer.PathsBuffer": "_interaction_types _shapes _primitives _probs "
    "_vertices_x _vertices_y _vertices_z _src_indices _tgt_indices",
    _GENERATOR: "plane_hash_functions edge_hash_functions",
}
# Arguments that we pass by name.
_KEYWORDS = {
    f"{_GENERATOR}._shoot_and_bounce_loop": "samples_per_src max_num_paths_per_src max_depth paths "
    "paths_counter_per_source specular_reflection_enabled diffuse_reflection_enabled "
    "refraction_enabled diffraction_enabled edge_diffraction_enabled sampler counting_mode "
    "output_offset thread_has_output",
}


@cache
def require_fitting_sionna() -> None:
    """Raise ImportError if Sionna RT is too old, or lacks a private part that we use."""
    _require_version()
    if missing := list(_list_missing_parts()):
        raise _make_error(", ".join(missing))


def explain_unfit_sionna(
    import_lazily: Callable[[str], T], names: Collection[str]
) -> Callable[[str], T]:
    """Wrap the lazy `__getattr__` of a package's `names`, to say if Sionna is why one fails."""

    def import_or_explain(name: str) -> T:
        try:
            return import_lazily(name)
        except (ImportError, AttributeError) as error:
            if name not in names:
                raise
            _require_version()
            if "sionna.rt" in sys.modules:
                require_fitting_sionna()
                if isinstance(error, ImportError) and (error.name or "").startswith("sionna.rt"):
                    raise _make_error(error) from error
            raise

    return import_or_explain


def _find_version() -> str | None:
    """That of the loaded Sionna RT, which an installation since then does not replace."""
    if version := getattr(sys.modules.get("sionna.rt"), "__version__", None):
        return version
    try:
        return metadata.version("sionna-rt")
    except metadata.PackageNotFoundError:
        return None


def _require_version() -> None:
    version = _find_version()
    if version is None or _parse_minor(version) < _parse_minor(_TESTED):
        found = (
            f"{version} is installed, as an older `sionna` may demand"
            if version
            else "it is missing"
        )
        raise ImportError(f"sionna_rm needs sionna-rt {_TESTED}, but {found}. {_ADVICE}")


def _parse_minor(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _make_error(missing: object) -> ImportError:
    return ImportError(
        f"sionna-rt {_find_version()} lacks what sionna_rm uses of it: {missing}. {_ADVICE}"
    )


def _list_missing_parts() -> Iterator[str]:
    for table, list_names in (
        (_MEMBERS, dir),
        (_ATTRIBUTES, _list_attributes),
        (_KEYWORDS, lambda function: signature(function).parameters),
    ):
        for path, names in table.items():
            try:
                owner = reduce(getattr, path.split("."), import_module("sionna.rt"))
            except AttributeError:
                yield path
                continue
            present = set(list_names(owner))
            yield from (f"{path}.{name}" for name in names.split() if name not in present)


def _list_attributes(owner: Any) -> Iterator[str]:
    """The names that a class's code mentions, since instances are costly to make."""
    for member in (member for base in owner.__mro__ for member in vars(base).values()):
        if isfunction(function := getattr(member, "fget", member)):
            yield from function.__code__.co_names
