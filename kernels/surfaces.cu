// The nodes of a surface. gpu_pnp/equations/nodes.py states their equations and names the rows of
// their tables. A table is float64, and holds one row after another with a value for every node.
// A matrix is a table of its entries, row by row. A CPU keeps each node's together, hence the steps.
// A launch over rows and nodes may be laid out with the rows on either slow axis, hence i + j.
#include "cell.cuh"
#include "dual.cuh"

constexpr Index kCapacitance = 1, kDiffuse = 2;                     // the kinds of thin layer
constexpr Index kStep = 0, kNeutral = 1, kCharged = 2, kInstant = 4;  // the modes
constexpr Index kArea = 0, kReach = 1, kInner = 2, kOuter = 3, kStern = 4, kFixed = 5, kKappa = 6,
                kBackground = 7, kLent = 8, kSpare = 9, kBySpecies = 10;  // the rows of `given`
constexpr Index kMostRows = 3 * 64 + 2 * 64 + 5;  // for the most species and reactions that a case may have
constexpr double kAbsent = 1e-200, kUnset = 1e-150, kLeast = 1e-140;
constexpr double kFarOff = 20;  // in kT. A larger potential may take steps in proportion to itself.
constexpr double kRateUnit = 0.125;  // Below 1, so that no fast reaction's law ties with a balance as a pivot.
constexpr double kLogFastest = 138, kLogSlowest = -600;

// The means of 1 and exp(-rise), and of 1 and exp(rise); see means.cuh.
struct Mobility {
  Dual forth = 1, back = 1;
  PNP_INLINE Mobility() {}
  PNP_INLINE Mobility(Index mean, Dual rise) {
    const Dual size = rise.value < 0 ? -rise : rise;
    Dual up, down;
    if (mean == 3) {
      up = 1 / (1 + size * exponential_remainder(-size));
      down = up + size;
    } else {
      const Dual root = exponential(0.5 * size), cosh = 0.5 * (root + 1 / root);
      const Dual even = mean == 1 ? Dual(1) : mean == 2 ? cosh : 1 / cosh;
      up = even / root;
      down = even * root;
    }
    forth = rise.value < 0 ? down : up;
    back = rise.value < 0 ? up : down;
  }
};

// The solvent's entropy, as in `crowding_energy`.
PNP_INLINE Dual solvent_entropy(Dual count, Dual packed) {
  if (packed.value <= 0.1) return count * packed * (1 - (1 - packed) * logarithm_remainder(-packed));
  const Dual left = packed.value < 1 ? 1 - packed : Dual(kAbsent);
  return count * (left * logarithm(left) + packed) / packed;
}

// `kDirections` columns of one node's matrix, from `column` on. A column has the derivatives by an
// unknown or an input, and the last has the values.
template <typename Kernel>
struct Columns {
  const Kernel& of;
  const Index node, column, cell, ions, species, drop_row, unknowns, equations, columns;
  Dual bias, drop, in_layer, room, cell_crowding, node_crowding, adsorbed_charge;

  PNP_INLINE Columns(const Kernel& of, Index node, Index column)
      : of(of), node(node), column(column), cell(of.cells[node]), ions(of.ions),
        species(ions + of.adsorbed), drop_row(species), unknowns(species + 1 + (of.layer > 0)),
        equations(unknowns + of.reactions), columns(equations + ions + 3) {}

  // ---- Rows
  PNP_INLINE Index contents_row(Index n) const { return equations + n; }
  PNP_INLINE Index leak_row() const { return equations + species; }
  PNP_INLINE Index layer_row(Index n) const { return leak_row() + 1 + of.reactions + n; }
  PNP_INLINE Index energy_row() const { return layer_row(of.layer ? ions + 1 : 0); }
  PNP_INLINE double& entry(Index row, Index at) const { return of.matrix[(row * columns + at) * of.row_step + node * of.node_step]; }
#ifdef __CUDACC__
  PNP_INLINE void clear(Index row) const { entry(row, column) = 0; }
  PNP_INLINE void add(Index row, Dual term) const { entry(row, column) += column == columns - 1 ? term.value : term.slope; }
  PNP_INLINE void finish() const {}
#else
  mutable double values[kMostRows];
  mutable Slopes slopes[kMostRows];
  PNP_INLINE void clear(Index row) const { values[row] = 0, slopes[row] = Slopes{}; }
  PNP_INLINE void add(Index row, Dual term) const { values[row] += term.value, slopes[row] += term.slope; }
  PNP_INLINE void finish() const {
    for (Index row = 0; row <= energy_row(); ++row)
      for (Index at = column; at < smaller(column + kDirections, columns); ++at)
        entry(row, at) = at == columns - 1 ? values[row] : slopes[row][at - column];
  }
#endif

  // ---- Values
  PNP_INLINE double given(Index row) const { return of.given[row * of.nodes + node]; }
  PNP_INLINE double diffusivity(Index n) const { return given(kBySpecies + n); }
  PNP_INLINE double excess(Index n) const { return given(kBySpecies + ions + n); }
  PNP_INLINE double reference(Index n) const { return given(kBySpecies + 2 * ions + n); }
  PNP_INLINE double valence(Index n) const { return of.valences[n]; }
  PNP_INLINE double mobile_valence(Index n) const { return diffusivity(n) > 0 ? valence(n) : 0.0; }
  PNP_INLINE double before(Index row) const { return of.previous[(row - of.reactions) * of.nodes + node]; }
  PNP_INLINE Dual seeded(Index place, double value, double slope) const {
    return {value, slope * unit_slope(place - column)};
  }
  PNP_INLINE Dual in_cell(Index n) const {
    const double value = larger(double(of.densities[of.places[n] * of.stride + cell]), kAbsent);
    return seeded(equations + n, value, value);
  }
  // An ion's activity but for its excess potential, or a surface species' amount.
  PNP_INLINE Dual unknown(Index n) const {
    double value = of.table[n * of.nodes + node];
    if (!(value > kUnset))
      value = n < ions ? in_cell(n).value * exponential(cell_crowding.value)
                       : larger(before(contents_row(n)), kLeast);
    return seeded(n, value, value);
  }
  PNP_INLINE Dual at_node(Index n) const { return unknown(n) * room; }
  PNP_INLINE double at_node_before(Index n) const {
    const double lent = given(kLent), spare = given(kSpare);
    const double own = before(contents_row(n)) - before(layer_row(n)) + spare * reference(n);
    return (own + lent * of.previous_densities[of.places[n] * of.stride + cell]) / (lent + spare);
  }
  PNP_INLINE bool flows_to_cell(Index n) const {
    return (of.mode == kStep || of.mode == kInstant) && diffusivity(n) > 0;
  }
  PNP_INLINE Dual diffuse_drop() const { return of.layer == kDiffuse ? in_layer : Dual(0); }

  PNP_INLINE void begin() {
    PNP_ROLLED for (Index row = 0; row <= energy_row(); ++row) clear(row);
    bias = seeded(equations + ions, of.applied[of.faces[node]] + of.beside[node], 1);
    cell_crowding = node_crowding = seeded(equations + ions + 1, of.crowding.flat(cell), 1);
    drop = seeded(drop_row, of.table[drop_row * of.nodes + node], 1);
    if (of.layer) in_layer = seeded(drop_row + 1, of.table[(drop_row + 1) * of.nodes + node], 1);
    Dual filled = 1;
    PNP_ROLLED for (Index n = 0; n < species; ++n) {
      const Dual value = unknown(n);
      if (n < ions) filled = filled + of.volumes[n] * value;
      else adsorbed_charge = adsorbed_charge + valence(n) * value;
      if (column == 0) of.guesses[n * of.nodes + node] = value.value;
    }
    if (of.layer) node_crowding = logarithm(filled);
    room = of.layer ? 1 / filled : exponential(-cell_crowding);
  }

  // What crosses the half cell.
  PNP_INLINE void add_transport() const {
    const bool is_neutral = of.layer && of.mode == kStep;
    Dual near = kAbsent, far = kAbsent, tilt;
    PNP_ROLLED for (Index n = 0; n < ions && is_neutral; ++n) {
      near = near + square(valence(n)) * in_cell(n);
      far = far + square(valence(n)) * at_node(n);
    }
    if (is_neutral) tilt = logarithm(far / near);
    const Index mean = of.layer ? 3 : of.mean;
    const Mobility level = is_neutral ? Mobility(3, tilt) : Mobility();
    PNP_ROLLED for (Index n = 0; n < ions; ++n) {
      if (!flows_to_cell(n)) {
        add(n, (1 / larger(at_node(n).value, in_cell(n).value)) * (at_node(n) - in_cell(n)));
        continue;
      }
      const Dual rise = (of.layer && !is_neutral ? 0.0 : valence(n)) * drop + node_crowding - cell_crowding;
      const Mobility rates(mean, rise + tilt);
      const Dual forth = rates.forth / level.forth, back = rates.back / level.back;
      add(n, of.flows[0] * given(kReach) * diffusivity(n) * (back * at_node(n) - forth * in_cell(n)));
    }
  }

  // Puts an amount of an ion into the thin layer. Returns its charge.
  PNP_INLINE Dual store(Index n, Dual amount, Dual gain) const {
    add(contents_row(n), amount);
    add(layer_row(n), amount);
    add(energy_row(), excess(n) * amount);
    if (of.mode == kStep && flows_to_cell(n)) add(n, of.storage * gain);
    return valence(n) * amount;
  }
  PNP_INLINE void add_layer_energy(Dual energy) const {
    add(layer_row(ions), energy);
    add(energy_row(), energy);
  }

  // A capacitance takes each ion by its share of the ionic strength. Returns the ions' charge.
  PNP_INLINE Dual add_linear_layer() const {
    Dual strength = kAbsent, gained = in_layer;
    PNP_ROLLED for (Index n = 0; n < ions; ++n) {
      strength = strength + square(mobile_valence(n)) * at_node(n);
      gained = gained - valence(n) * before(layer_row(n));
    }
    add_layer_energy(before(layer_row(ions)));
    PNP_ROLLED for (Index n = 0; n < ions; ++n) {
      const Dual gain = mobile_valence(n) * at_node(n) / strength * gained;
      store(n, before(layer_row(n)) + gain, gain);
      add_layer_energy(gain * (1 + logarithm(unknown(n))));
    }
    return in_layer;
  }

  // Gouy and Chapman's layer, by Gauss's rule over its potential phi. Returns the ions' charge.
  PNP_INLINE Dual add_diffuse_layer() const {
    Dual charge;
    PNP_ROLLED for (Index n = 0; n < ions; ++n) store(n, 0, -before(layer_row(n)));
    const double volume = of.volumes[0], kappa = given(kKappa);
    PNP_ROLLED for (Index point = 0; point < of.points; ++point) {
      const double place = of.quadrature[2 * point], weight = given(kArea) * of.quadrature[2 * point + 1];
      const Dual phi = place * in_layer;
      Dual pressure = kAbsent, mobile_charge;  // The first is over phi^2.
      PNP_ROLLED for (Index n = 0; n < ions; ++n) {
        const double z = mobile_valence(n);
        if (z == 0) continue;
        pressure = pressure + z * z * at_node(n) * exponential_remainder(z * phi);
        mobile_charge = mobile_charge + z * at_node(n);
      }
      const Dual pile = volume * (phi * pressure - mobile_charge), packed = phi * pile;
      if (magnitude(packed.value) > 0.1)
        pressure = ((1 / volume) * logarithm(1 + packed) + phi * mobile_charge) / (phi * phi);
      else if (volume > 0)
        pressure = pressure - (1 / volume) * pile * pile * logarithm_remainder(packed);
      const Dual field = square_root((2 / kappa) * pressure);  // over phi
      const Dual depth = weight * in_layer / (field * (1 + packed));
      add_layer_energy(-weight * kappa * in_layer * phi * field);
      PNP_ROLLED for (Index n = 0; n < ions; ++n) {
        const double z = mobile_valence(n);
        const Dual amount = depth * at_node(n) * (z * (z * phi * exponential_remainder(z * phi) - 1) - pile);
        charge = charge + store(n, amount, amount);
        add_layer_energy(amount * (1 + logarithm(unknown(n))));
      }
    }
    return charge;
  }

  // The neutral fluid behind a thin layer. Its charge is formed from its changes, which are exact,
  // unless it has thinned so far that they would hide it.
  PNP_INLINE void add_neutral_fluid(double potential) const {
    const double lent = given(kLent), spare = given(kSpare);
    double charge_before = given(kBackground), thinning = 0;
    Dual count, packed, cell_count, cell_packed, charge_gain, charge = given(kBackground);
    PNP_ROLLED for (Index n = 0; n < ions; ++n) {
      const Dual own = at_node(n), beside = in_cell(n), gain = own - at_node_before(n);
      const Dual amount = lent * (own - beside) + spare * (own - reference(n));
      add(contents_row(n), amount);
      if (of.mode == kStep && flows_to_cell(n)) add(n, of.storage * (lent + spare) * gain);
      charge = charge + valence(n) * own;
      charge_gain = charge_gain + valence(n) * gain;
      charge_before += valence(n) * at_node_before(n);
      thinning += magnitude(valence(n)) * (at_node_before(n) - 10 * own.value);
      add(energy_row(), (excess(n) + valence(n) * potential) * amount +
                            (lent + spare) * own * logarithm(own) - lent * beside * logarithm(beside) -
                            spare * reference(n) * logarithm(larger(reference(n), kAbsent)));
      count = count + own;
      packed = packed + of.volumes[n] * own;
      cell_count = cell_count + beside;
      cell_packed = cell_packed + of.volumes[n] * beside;
    }
    if (of.mode == kStep) add(drop_row + 1, thinning > 0 ? charge : charge_gain + charge_before);
    if (packed.value > 0)
      add(energy_row(), (lent + spare) * solvent_entropy(count, packed) -
                            lent * solvent_entropy(cell_count, cell_packed));
  }

  // Gauss's law, for a node that holds this charge.
  PNP_INLINE void add_field(Dual charge, double potential) const {
    const double inner = given(kInner), outer = given(kOuter), fixed = given(kFixed);
    const Dual zeta = diffuse_drop(), on_wall = adsorbed_charge + fixed;
    add(energy_row(), on_wall * (zeta + 0.5 * given(kStern) * on_wall) + potential * charge);
    if (of.is_held) {
      const Dual inward = (1 / inner) * drop, metal = inward - charge;
      add(drop_row, outer * metal + drop + zeta - bias);
      add(leak_row(), (1 / (inner + outer)) * (inner * charge + zeta));
      add(energy_row(), charge * drop + 0.5 * ((1 / (inner + outer)) * bias * bias -
                                               outer * metal * metal - inward * drop));
    } else {
      add(drop_row, drop - bias - inner * (charge + fixed));
      add(leak_row(), given(kArea) * (inner * charge + zeta));
      add(energy_row(), charge * (bias + inner * (0.5 * charge + fixed)));
    }
    if (of.layer && of.mode != kStep)
      add(drop_row + 1, of.mode == kNeutral ? charge + fixed
                        : of.mode == kCharged ? drop : in_layer - in_layer.value);
  }

  PNP_INLINE void add_surface_species() const {
    PNP_ROLLED for (Index n = ions; n < species; ++n) {
      const Dual amount = unknown(n), gain = amount - before(contents_row(n));
      add(contents_row(n), amount);
      add(energy_row(), amount * logarithm((1 / given(kArea)) * amount));
      if (of.mode != kStep) add(n, gain);
      PNP_ROLLED for (Index row = 0; row < of.adsorbed && of.mode == kStep; ++row) {
        const Index* combination = of.combinations + row * (of.adsorbed + 1);
        add(ions + row, (combination[of.adsorbed] ? 1.0 : of.storage) * combination[n - ions] * gain);
      }
    }
  }

  // Each rate is an unknown of its own, in the unit of its faster direction. So the balances keep
  // their digits however fast it is.
  PNP_INLINE void add_reaction(Index reaction) const {
    const Index* orders = of.orders + reaction * (2 * species + 1);
    const double electrons = of.laws[3 * reaction], alpha = of.laws[3 * reaction + 1];
    const Dual zeta = diffuse_drop(), plane = zeta + given(kStern) * (adsorbed_charge + given(kFixed));
    const Dual driving = electrons * (bias - drop - zeta - of.ramp * of.laws[3 * reaction + 2]);
    const Index constants = kBySpecies + 3 * ions + 2 * reaction;
    Dual ahead = given(constants) - alpha * driving, back = given(constants + 1) + (1 - alpha) * driving;
    PNP_ROLLED for (Index n = 0; n < species; ++n) {
      if (!orders[2 * n] && !orders[2 * n + 1]) continue;
      const Dual activity = n < ions ? logarithm(unknown(n)) + excess(n) - valence(n) * plane
                                     : logarithm((1 / given(kArea)) * unknown(n));
      ahead = ahead + double(orders[2 * n]) * activity;
      back = back + double(orders[2 * n + 1]) * activity;
    }
    const bool is_at_rest = orders[2 * species];
    const double top = larger(larger(ahead.value, back.value), kLogSlowest);
    const double speed = !is_at_rest ? smaller(top, kLogFastest) : of.mode == kInstant ? kLogSlowest : kLogFastest;
    const Index row = unknowns + reaction;
    add(row, seeded(row, 0, kRateUnit) - exponential(ahead - top) + exponential(back - top));
    const Dual rate = seeded(row, 0, kRateUnit * given(kArea) * exponential(speed));
    add(leak_row() + 1 + reaction, rate);
    PNP_ROLLED for (Index n = 0; n < ions; ++n)
      if (flows_to_cell(n)) add(n, of.flows[0] * double(orders[2 * n] - orders[2 * n + 1]) * rate);
    PNP_ROLLED for (Index own = 0; own < of.adsorbed && of.mode == kStep; ++own) {
      Index taken = 0;
      PNP_ROLLED for (Index n = ions; n < species; ++n)
        taken += of.combinations[own * (of.adsorbed + 1) + n - ions] * (orders[2 * n] - orders[2 * n + 1]);
      add(ions + own, of.flows[0] * double(taken) * rate);
    }
  }
};

// Fills the matrix of each node whose error is above the tolerance. It is launched over columns and
// nodes. `storage` and `flows` weigh the two sides of each balance.
struct node_equations : Pointwise<> {
  Index nodes;
  Index ions;
  Index adsorbed;
  Index reactions;
  Index layer;
  Index is_held;
  Index mode;
  Index mean;
  Index points;
  Index stride;
  Indices places;
  Indices cells;
  Indices faces;
  Indices orders;
  Indices combinations;
  ScalarsIn valences;
  ScalarsIn volumes;
  ScalarsIn laws;
  ScalarsIn quadrature;
  ScalarsIn given;
  ScalarsIn beside;
  Table applied;
  Table densities;
  Table previous_densities;
  Table potential;
  TableOrConstant crowding;
  ScalarsIn table;
  ScalarsIn previous;
  double storage;
  ScalarsIn flows;
  double ramp;
  ScalarsIn errors;
  double tolerance;
  Scalars guesses;
  Index row_step;
  Index node_step;
  Scalars matrix;
  static constexpr int fewest_blocks = 1;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    if (errors[at.k] <= tolerance) return;
    Columns<node_equations> columns(*this, at.k, (at.i + at.j) * kDirections);
    if (columns.column >= columns.columns) return;
    columns.begin();
    const double psi = potential[columns.cell];
    Dual charge = columns.adsorbed_charge;
    columns.add_transport();
    columns.add_surface_species();
    if (layer) columns.add_neutral_fluid(psi);
    if (layer) charge = charge + (layer == kCapacitance ? columns.add_linear_layer() : columns.add_diffuse_layer());
    columns.add_field(charge, psi);
    PNP_ROLLED for (Index reaction = 0; reaction < reactions; ++reaction) columns.add_reaction(reaction);
    columns.finish();
  }
};
PNP_ENTRY(node_equations)

// Gauss and Jordan's elimination of the first `equations` columns, with scaled pivots from as many
// rows. The other columns of the other rows are then the Schur complement. The rates are the last
// unknowns and go first: a slow one by its own law, and a fast one by a balance.
struct eliminate_nodes : Pointwise<> {
  Index row_step;
  Index node_step;
  Index rows;
  Index columns;
  Index equations;
  ScalarsIn errors;
  double tolerance;
  Scalars matrix;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    if (errors[at.k] <= tolerance) return;
    const auto a = [&](Index row, Index column) -> double& { return matrix[(row * columns + column) * row_step + at.k * node_step]; };
    for (Index row = 0; row < equations; ++row) {
      double size = 1e-300;
      PNP_ROLLED for (Index j = 0; j < equations; ++j) size = larger(size, magnitude(a(row, j)));
      const double per = 1 / size;
      PNP_ROLLED for (Index j = 0; j < columns; ++j) a(row, j) *= per;
    }
    for (Index p = equations - 1; p >= 0; --p) {
      const auto next = [&](Index j) { return j == p ? equations : j + 1; };  // Those between are done.
      Index best = 0;
      PNP_ROLLED for (Index row = 1; row <= p; ++row)
        if (magnitude(a(row, p)) > magnitude(a(best, p))) best = row;
      const double per = a(best, p) == 0 ? 0.0 : 1 / a(best, p);
      PNP_ROLLED for (Index j = 0; j < columns; j = next(j)) {
        const double leading = a(best, j) * per;
        a(best, j) = a(p, j);
        a(p, j) = leading;
      }
      for (Index row = 0; row < rows; ++row) {
        const double factor = a(row, p);
        if (row == p || factor == 0) continue;
        PNP_ROLLED for (Index j = 0; j < columns; j = next(j)) a(row, j) -= factor * a(p, j);
        a(row, p) = 0;
      }
    }
  }
};
PNP_ENTRY(eliminate_nodes)

// Keeps the outputs, and takes a Newton step where the error is above the tolerance. `reaches`
// turn the steps of the last unknowns into kT. Total: the largest error.
struct advance_nodes : Pointwise<0, 1> {
  Index nodes;
  Index rows;
  Index columns;
  Index ions;
  Index species;
  Index unknowns;
  Index equations;
  Index row_step;
  Index node_step;
  ScalarsIn matrix;
  ScalarsIn guesses;
  ScalarsIn reaches;
  double tolerance;
  Scalars errors;
  Scalars table;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const Index node = at.k;
    const auto value = [&](Index row) { return matrix[((row + 1) * columns - 1) * row_step + node * node_step]; };
    if (!(errors[node] <= tolerance)) {
      double longest = 0, error = 0, total = 0;
      PNP_ROLLED for (Index n = species; n < unknowns; ++n) {
        const double reach = reaches[(n - species) * nodes + node], size = reach * magnitude(table[n * nodes + node]);
        longest = larger(longest, reach * magnitude(value(n)) / larger(size / kFarOff, 1.0));
      }
      PNP_ROLLED for (Index n = 0; n < species; ++n)
        if (guesses[n * nodes + node] > kLeast || value(n) < 0) error = larger(error, magnitude(value(n)));
      PNP_ROLLED for (Index row = 0; row < rows; ++row) total += 0 * value(row);
      errors[node] = error = total == 0 ? smaller(larger(error, longest), 1e100) : 1e300;
      PNP_ROLLED for (Index n = 0; n < rows - equations; ++n) {
        const bool is_rounding = n >= ions && n < species && value(equations + n) < 0;
        table[(unknowns + n) * nodes + node] = is_rounding ? 0.0 : value(equations + n);
      }
      const double share = 2 / larger(longest, 2.0);
      PNP_ROLLED for (Index n = 0; n < unknowns && error > tolerance && total == 0; ++n) {
        const double step = -share * value(n);
        double& unknown = table[n * nodes + node];
        // A fall that would end near zero is likely true, and one beyond it is an overshoot.
        const double factor = larger(1 + step, step < -1.000001 ? 0.1 : 1e-8);
        unknown = n < species ? larger(guesses[n * nodes + node] * factor, kLeast) : unknown + step;
      }
    }
    totals.peak[0] = errors[node];
  }
};
PNP_ENTRY(advance_nodes)

// out[row] = shift + a sparse matrix times a field. Each node's entries begin at `starts`.
struct gather_nodes : Pointwise<> {
  Index nodes;
  Indices starts;
  Indices cells;
  ScalarsIn coefficients;
  TableOrConstant field;
  double shift;
  Index row;
  Scalars out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    double sum = shift;
    PNP_ROLLED for (Index n = starts[at.k]; n < starts[at.k + 1]; ++n) sum += coefficients[n] * field.flat(cells[n]);
    out[row * nodes + at.k] = sum;
  }
};
PNP_ENTRY(gather_nodes)

// out = slopes inputs, launched over outputs and nodes. An output's slopes are the `count` rows of
// `matrix` from first + output step.
struct node_product : Pointwise<> {
  Index nodes;
  Index first;
  Index step;
  Index count;
  Index row_step;
  Index node_step;
  ScalarsIn matrix;
  ScalarsIn inputs;
  Scalars out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    double sum = 0;
    PNP_ROLLED for (Index n = 0; n < count; ++n)
      sum += matrix[(first + (at.i + at.j) * step + n) * row_step + at.k * node_step] * inputs[n * nodes + at.k];
    out[(at.i + at.j) * nodes + at.k] = sum;
  }
};
PNP_ENTRY(node_product)

// out[cells] += factor[cells] times the weighted sum of the `count` listed rows of a table.
struct scatter_nodes : Pointwise<> {
  Index row_step;
  Index node_step;
  Indices cells;
  Index count;
  Indices rows;
  ScalarsIn weights;
  ScalarsIn table;
  TableOrConstant factor;
  TableOut out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    double sum = 0;
    PNP_ROLLED for (Index n = 0; n < count; ++n) sum += weights[n] * table[rows[n] * row_step + at.k * node_step];
    out[cells[at.k]] += real(sum * factor.flat(cells[at.k]));
  }
};
PNP_ENTRY(scatter_nodes)

// Adds up the listed rows of a table over runs of nodes. It is launched over rows and runs.
struct node_totals : Pointwise<> {
  Index row_step;
  Index node_step;
  Index runs;
  Indices rows;
  Indices starts;
  ScalarsIn table;
  Scalars out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    double sum = 0;
    PNP_ROLLED for (Index n = starts[at.k]; n < starts[at.k + 1]; ++n) sum += table[rows[at.i + at.j] * row_step + n * node_step];
    out[(at.i + at.j) * runs + at.k] = sum;
  }
};
PNP_ENTRY(node_totals)

// For one row of three tables, per area. Totals: the largest |end - start - (middle - start) /
// fraction|, the largest |end|, and minus the smallest end.
struct node_step_error : Pointwise<0, 3> {
  Index nodes;
  Index row;
  ScalarsIn given;
  ScalarsIn start;
  ScalarsIn middle;
  ScalarsIn end;
  double fraction;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const Index n = row * nodes + at.k;
    const double per = 1 / given[kArea * nodes + at.k];
    totals.peak[0] = per * magnitude(end[n] - start[n] - (middle[n] - start[n]) / fraction);
    totals.peak[1] = per * magnitude(end[n]);
    totals.peak[2] = -per * end[n];
  }
};
PNP_ENTRY(node_step_error)
