"""The nodes of a surface. Derivatives are taken by complex steps, one for each column."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat
from gpu_pnp.backends.reference.transport import ARITHMETIC, ENTROPIC, GEOMETRIC

CAPACITANCE, DIFFUSE = 1, 2
STEP, NEUTRAL, CHARGED, FROZEN, INSTANT = range(5)
AREA, REACH, INNER, OUTER, STERN, FIXED, KAPPA, BACKGROUND, LENT, SPARE, BY_SPECIES = range(11)
_ABSENT, _UNSET, _LEAST = 1e-200, 1e-150, 1e-140
_LOG_FASTEST, _LOG_SLOWEST = 138.0, -600.0
_FAR_OFF, _RATE_UNIT, _STEP = 20.0, 0.125, 2.0**-70


def _exp(x: Array) -> Array:
    return np.exp(x - np.maximum(np.real(x) - 300, 0))


def _exponential_remainder(x: Array) -> Array:
    series = 1.0
    for n in range(10, 2, -1):
        series = 1 - x * series / n
    return np.where(abs(x.real) > 0.1, (_exp(-x) - 1 + x) / x**2, series / 2)


def _logarithm_remainder(x: Array) -> Array:
    series = 0.0
    for n in range(16, 1, -1):
        series = 1 / n - x * series
    return series


def _mobility(mean: int, rise: Array) -> Array:
    if mean == ENTROPIC:
        return 1 / (1 + rise * _exponential_remainder(-rise))
    down = _exp(-rise / 2)
    if mean == GEOMETRIC:
        return down
    return (1 + down**2) / 2 if mean == ARITHMETIC else 2 * down / (down + 1 / down)


def _solvent_entropy(densities: Array, volumes: Array) -> Array:
    packed = (volumes * densities).sum(axis=0)
    left = np.where(packed.real < 1, 1 - packed, _ABSENT)
    dilute = packed * (1 - (1 - packed) * _logarithm_remainder(-packed))
    full = (left * np.log(left) + packed) / packed
    return densities.sum(axis=0) * np.where(packed.real <= 0.1, dilute, full)


class _Columns:
    """`Columns` in kernels/surfaces.cu. Arrays are by species or row, then by column and node."""

    def __init__(self, k: Arguments) -> None:
        self.k, ions = k, k.ions
        self.species = species = ions + k.adsorbed
        self.unknowns = species + 1 + (k.layer > 0)
        self.equations = equations = self.unknowns + k.reactions
        self.leak = equations + species
        self.layer = slice(self.leak + 1 + k.reactions, self.leak + 1 + k.reactions + ions)
        self.contents = slice(equations, equations + ions)
        self.rows = np.zeros(k.matrix.shape, complex)
        self.seeds = seeds = 1j * _STEP * np.eye(k.matrix.shape[1])[..., None]
        self.given = given = k.given
        by_species = given[BY_SPECIES : BY_SPECIES + 3 * ions].reshape(3, ions, 1, k.nodes)
        self.diffusivity, self.excess, self.reference = by_species
        valences = k.valences[:species, None, None]
        self.valence, self.volume = valences[:ions], k.volumes[:ions, None, None]
        self.mobile_valence = self.valence * (self.diffusivity > 0)
        self.flows_to_cell = (self.diffusivity > 0) & (k.mode in (STEP, INSTANT))
        self.storage = k.storage * self.flows_to_cell * (k.mode == STEP)
        self.before = np.concatenate([np.zeros((k.reactions, k.nodes)), k.previous])[:, None]

        self.potential = flat(k.potential, k.cells).astype(float)
        self.bias = flat(k.applied, k.faces) + k.beside[0] + seeds[equations + ions]
        crowding = np.float64(1) * flat(k.crowding, k.cells)
        self.cell_crowding = self.node_crowding = crowding + seeds[equations + ions + 1]
        in_cell = np.maximum(self.beside(k.densities), _ABSENT)
        self.in_cell = in_cell * (1 + seeds[self.contents])
        self.amounts_before = self.before[equations + ions : self.leak]
        unset = np.concatenate([in_cell * np.exp(crowding), np.fmax(self.amounts_before, _LEAST)])
        self.guesses = np.where(k.table[:species] > _UNSET, k.table[:species], unset[:, 0])
        unknown = self.guesses[:, None] * (1 + seeds[:species])
        self.activity, self.amounts = unknown[:ions], unknown[ions:]
        self.adsorbed_charge = (valences[ions:] * self.amounts).sum(axis=0)
        self.drop, room = k.table[species] + seeds[species], _exp(-self.cell_crowding)
        if k.layer:
            self.in_layer = k.table[species + 1] + seeds[species + 1]
            room = 1 / (1 + (self.volume * self.activity).sum(axis=0))
            self.node_crowding = -np.log(room)
        self.zeta = self.in_layer if k.layer == DIFFUSE else 0.0
        self.at_node = self.activity * room

    def beside(self, densities: Array) -> Array:
        k = self.k
        stack = densities.reshape(-1, k.stride)
        return stack[k.places[: k.ions, None, None], k.cells].astype(float)

    def add_transport(self) -> None:
        k, near, far = self.k, self.in_cell, self.at_node
        is_neutral, mean, tilt = k.layer and k.mode == STEP, ENTROPIC if k.layer else k.mean, 0j
        if is_neutral:
            first, second = (_ABSENT + (self.valence**2 * c).sum(axis=0) for c in (near, far))
            tilt = np.log(second / first)
        rise = self.valence * self.drop * (is_neutral or not k.layer)
        rise = rise + self.node_crowding - self.cell_crowding
        forth, back = (
            _mobility(mean, sign * (rise + tilt)) / _mobility(ENTROPIC, np.asarray(sign * tilt))
            for sign in (1, -1)
        )
        outflow = self.given[REACH] * self.diffusivity * (back * far - forth * near)
        tie = (far - near) / np.maximum(far.real, near.real)
        self.rows[: k.ions] += np.where(self.flows_to_cell, k.flows[0] * outflow, tie)

    def store(self, amounts: Array, gains: Array, energy: Array) -> None:
        self.rows[self.contents] += amounts
        self.rows[self.layer] += amounts
        self.rows[: self.k.ions] += self.storage * gains
        self.rows[self.layer.stop] += energy
        self.rows[-1] += energy + (self.excess * amounts).sum(axis=0)

    def add_linear_layer(self) -> Array:
        before, weighted = self.before[self.layer], self.mobile_valence * self.at_node
        shares = weighted / (_ABSENT + (self.mobile_valence * weighted).sum(axis=0))
        gains = shares * (self.in_layer - (self.valence * before).sum(axis=0))
        work = (gains * (1 + np.log(self.activity))).sum(axis=0)
        self.store(before + gains, gains, self.before[self.layer.stop] + work)
        return self.in_layer

    def add_diffuse_layer(self) -> Array:
        z, c, volume, kappa = (
            self.mobile_valence,
            self.at_node,
            self.k.volumes[0],
            self.given[KAPPA],
        )
        places, weights = self.k.quadrature.reshape(-1, 2).T[..., None, None]
        phi, weights = places * self.in_layer, weights * self.given[AREA] * self.in_layer
        remainders = _exponential_remainder(z * phi[:, None])
        pressure, charge = _ABSENT + (z * z * c * remainders).sum(axis=1), (z * c).sum(axis=0)
        pile = volume * (phi * pressure - charge)
        packed = phi * pile
        if volume:
            full = (np.log(1 + packed) / volume + phi * charge) / phi**2
            dilute = pressure - pile**2 * _logarithm_remainder(packed) / volume
            pressure = np.where(abs(packed.real) > 0.1, full, dilute)
        field = np.sqrt(2 * pressure / kappa)
        depths = (weights / (field * (1 + packed)))[:, None]
        amounts = c * (depths * (z * (z * phi[:, None] * remainders - 1) - pile[:, None])).sum(0)
        energy = (amounts * (1 + np.log(self.activity))).sum(axis=0)
        energy -= kappa * (weights * phi * field).sum(axis=0)
        self.store(amounts, amounts - self.before[self.layer], energy)
        return (self.valence * amounts).sum(axis=0)

    def add_neutral_fluid(self) -> None:
        k, own, beside, reference = self.k, self.at_node, self.in_cell, self.reference
        lent, spare = self.given[LENT], self.given[SPARE]
        before = self.before[self.contents] - self.before[self.layer] + spare * reference
        before = (before + lent * self.beside(k.previous_densities)) / (lent + spare)
        amounts = lent * (own - beside) + spare * (own - reference)
        self.rows[self.contents] += amounts
        self.rows[: k.ions] += self.storage * (lent + spare) * (own - before)
        if k.mode == STEP:
            charge_before = self.given[BACKGROUND] + (self.valence * before).sum(axis=0)
            self.rows[self.species + 1] += np.where(
                (abs(self.valence) * (before - 10 * own.real)).sum(axis=0) > 0,
                self.given[BACKGROUND] + (self.valence * own).sum(axis=0),
                (self.valence * (own - before)).sum(axis=0) + charge_before,
            )
        energy = (self.excess + self.valence * self.potential) * amounts
        energy += (lent + spare) * own * np.log(own) - lent * beside * np.log(beside)
        energy -= spare * reference * np.log(np.maximum(reference, _ABSENT))
        self.rows[-1] += energy.sum(axis=0) + (lent + spare) * _solvent_entropy(own, self.volume)
        self.rows[-1] -= lent * _solvent_entropy(beside, self.volume)

    def add_field(self, charge: Array) -> None:
        k, rows, drop, bias, zeta = self.k, self.rows, self.drop, self.bias, self.zeta
        inner, outer, stern, fixed = self.given[INNER : FIXED + 1]
        on_wall = self.adsorbed_charge + fixed
        rows[-1] += on_wall * (zeta + stern * on_wall / 2) + self.potential * charge
        if k.is_held:
            metal = drop / inner - charge
            rows[self.species] += outer * metal + drop + zeta - bias
            rows[self.leak] += (inner * charge + zeta) / (inner + outer)
            stored = outer * metal**2 + drop**2 / inner - bias**2 / (inner + outer)
            rows[-1] += charge * drop - stored / 2
        else:
            rows[self.species] += drop - bias - inner * (charge + fixed)
            rows[self.leak] += self.given[AREA] * (inner * charge + zeta)
            rows[-1] += charge * (bias + inner * (charge / 2 + fixed))
        if k.layer and k.mode != STEP:
            frozen = self.seeds[self.species + 1]
            rows[self.species + 1] += {NEUTRAL: charge + fixed, CHARGED: drop}.get(k.mode, frozen)

    def add_surface_species(self) -> None:
        k, gains = self.k, self.amounts - self.amounts_before
        self.rows[self.contents.stop : self.leak] += self.amounts
        self.rows[-1] += (self.amounts * np.log(self.amounts / self.given[AREA])).sum(axis=0)
        if k.mode == STEP and k.adsorbed:
            weights = np.where(k.combinations[:, -1:], 1.0, k.storage) * k.combinations[:, :-1]
            gains = np.tensordot(weights, gains, 1)
        self.rows[k.ions : self.species] += gains

    def add_reactions(self) -> None:
        k, given, ions = self.k, self.given, self.k.ions
        plane = self.zeta + given[STERN] * (self.adsorbed_charge + given[FIXED])
        in_fluid = np.log(self.activity) + self.excess - self.valence * plane
        activities = np.concatenate([in_fluid, np.log(self.amounts / given[AREA])])
        for n in range(k.reactions):
            (electrons, alpha, formal), row = k.laws[n], self.unknowns + n
            taken, made = k.orders[n, :-1].reshape(-1, 2).T
            driving = electrons * (self.bias - self.drop - self.zeta - k.ramp * formal)
            forward, backward = given[BY_SPECIES + 3 * ions + 2 * n :][:2]
            ahead = forward - alpha * driving + np.tensordot(taken, activities, 1)
            back = backward + (1 - alpha) * driving + np.tensordot(made, activities, 1)
            top = np.maximum(np.maximum(ahead[-1].real, back[-1].real), _LOG_SLOWEST)
            speed = np.minimum(top, _LOG_FASTEST)
            if k.orders[n, -1]:
                speed = _LOG_SLOWEST if k.mode == INSTANT else _LOG_FASTEST
            self.rows[row] += _RATE_UNIT * self.seeds[row] - _exp(ahead - top) + _exp(back - top)
            rate, net = _RATE_UNIT * self.seeds[row] * given[AREA] * np.exp(speed), taken - made
            self.rows[self.leak + 1 + n] += rate
            self.rows[:ions] += k.flows[0] * self.flows_to_cell * net[:ions, None, None] * rate
            if k.mode == STEP and k.adsorbed:
                combined = k.combinations[:, :-1] @ net[ions:]
                self.rows[ions : self.species] += k.flows[0] * combined[:, None, None] * rate


def node_equations(cells: Cells, k: Arguments) -> None:
    columns = _Columns(k)
    charge = columns.adsorbed_charge
    columns.add_transport()
    columns.add_surface_species()
    if k.layer:
        columns.add_neutral_fluid()
        is_linear = k.layer == CAPACITANCE
        charge = charge + (columns.add_linear_layer() if is_linear else columns.add_diffuse_layer())
    columns.add_field(charge)
    columns.add_reactions()
    matrix, is_active = columns.rows.imag / _STEP, ~(k.errors <= k.tolerance)
    matrix[:, -1] = columns.rows[:, -1].real
    k.matrix[..., is_active] = matrix[..., is_active]
    k.guesses[: columns.species, is_active] = columns.guesses[:, is_active]


def eliminate_nodes(cells: Cells, k: Arguments) -> None:
    is_active = ~(k.errors <= k.tolerance)
    a, count = k.matrix[..., is_active], k.equations
    every = np.arange(a.shape[2])
    a[:count] *= 1 / np.maximum(abs(a[:count, :count]).max(axis=1, keepdims=True), 1e-300)
    for p in reversed(range(count)):
        best = np.nan_to_num(abs(a[: p + 1, p])).argmax(axis=0)
        leading = a[best, :, every].T
        a[best, :, every] = a[p].T
        leading = leading * np.where(leading[p] == 0, 0, 1 / leading[p])
        a -= a[:, p, None] * leading
        a[:, p], a[p] = 0, leading
    k.matrix[..., is_active] = a


def advance_nodes(cells: Cells, k: Arguments) -> Totals:
    is_active, values, species = ~(k.errors <= k.tolerance), k.matrix[:, -1], k.species
    steps, guesses = -values[: k.unknowns], k.guesses[:species]
    reaches = k.reaches[: k.unknowns - species]
    sizes = np.maximum(reaches * abs(k.table[species : k.unknowns]) / _FAR_OFF, 1)
    longest = (reaches * abs(steps[species:]) / sizes).max(axis=0)
    counted = (guesses > _LEAST) | (steps[:species] > 0)
    errors = np.maximum((abs(steps[:species]) * counted).max(axis=0, initial=0), longest)
    is_finite = np.isfinite(values).all(axis=0)
    k.errors[is_active] = np.where(is_finite, np.minimum(errors, 1e100), 1e300)[is_active]
    outputs = values[k.equations :].copy()
    outputs[k.ions : species] = np.maximum(outputs[k.ions : species], 0)
    k.table[k.unknowns :, is_active] = outputs[:, is_active]
    steps = steps * (2 / np.maximum(longest, 2))
    factors = np.maximum(1 + steps[:species], np.where(steps[:species] < -1.000001, 0.1, 1e-8))
    moved = k.table[: k.unknowns] + steps
    moved[:species] = np.maximum(guesses * factors, _LEAST)
    is_moved = is_active & is_finite & (k.errors > k.tolerance)
    k.table[: k.unknowns, is_moved] = moved[:, is_moved]
    return (float(k.errors.max()),)


def gather_nodes(cells: Cells, k: Arguments) -> None:
    terms = k.coefficients * flat(k.field, k.cells)
    k.out[k.row] = k.shift + np.add.reduceat(terms, k.starts[:-1])


def node_product(cells: Cells, k: Arguments) -> None:
    rows = k.first + k.step * np.arange(len(k.out))[:, None] + np.arange(k.count)
    k.out[...] = (k.matrix.reshape(-1, k.nodes)[rows] * k.inputs[: k.count]).sum(axis=1)


def scatter_nodes(cells: Cells, k: Arguments) -> None:
    sums = k.weights @ k.table.reshape(-1, k.row_step)[k.rows]
    k.out.reshape(-1)[k.cells] += (sums * flat(k.factor, k.cells)).astype(cells.real)


def node_totals(cells: Cells, k: Arguments) -> None:
    k.out[...] = np.add.reduceat(k.table.reshape(-1, k.row_step)[k.rows], k.starts[:-1], axis=1)


def node_step_error(cells: Cells, k: Arguments) -> Totals:
    start, middle, end = (table[k.row] / k.given[AREA] for table in (k.start, k.middle, k.end))
    bend = abs(end - start - (middle - start) / k.fraction)
    return float(bend.max()), float(abs(end).max()), float((-end).max())
