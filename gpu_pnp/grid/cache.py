"""What the host works out from the geometry, kept from one point of a sweep to the next."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

from gpu_pnp.case.model import Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.materials import crossed_bodies, has_active_surface

T = TypeVar("T")


def _identities(*samplers: Sampler | None) -> Hashable:
    return tuple(each and each.identity for each in samplers)


def _shape(model: Model) -> Hashable:
    grid = replace(model.grid, cross_section=None), _identities(model.grid.cross_section)
    bodies = tuple((b.region.identity, b.smooth, has_active_surface(b)) for b in model.bodies)
    return grid, model.periodic, model.settings.dtype, model.solid.identity, bodies


def _permittivity(model: Model) -> Hashable:
    kappas = _identities(model.kappa, *(body.kappa for body in model.dielectrics))
    layers = (replace(each.layer, zero_charge_potential=0.0) for each in model.conductors)
    return kappas, tuple(layers), tuple(crossed_bodies(model))


def _charge(model: Model) -> Hashable:
    own = (each for body in model.dielectrics for each in (body.fixed_charge, body.surface_charge))
    return _identities(model.fixed_charge, *own)


class GeometryCache:
    """Holds parts of a problem by name, for as long as what they are made from stays the same."""

    def __init__(self) -> None:
        self._keys: tuple[Hashable, ...] = (None,) * 3
        self._parts: list[dict[str, Any]] = [{}, {}, {}]

    def move_to(self, model: Model) -> bool:
        """Drops what does not hold for this model. Returns whether the geometry does."""
        keys = _shape(model), _permittivity(model), _charge(model)
        same = next((n for n in range(3) if keys[n] != self._keys[n]), 3)
        self._keys, self._parts[same:] = keys, [{} for _ in range(same, 3)]
        return bool(self._parts[0])

    def _part(self, tier: int, name: str, make: Callable[[], T]) -> T:
        if name not in self._parts[tier]:
            self._parts[tier][name] = make()
        return self._parts[tier][name]  # type: ignore[no-any-return]

    def with_shape(self, name: str, make: Callable[[], T]) -> T:
        return self._part(0, name, make)

    def with_permittivity(self, name: str, make: Callable[[], T]) -> T:
        """It depends on the shape too."""
        return self._part(1, name, make)

    def with_charge(self, name: str, make: Callable[[], T]) -> T:
        """It depends on the shape and the permittivity too."""
        return self._part(2, name, make)
