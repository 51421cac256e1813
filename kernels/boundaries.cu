// Kernels over the faces of one terminal. `cells` lists the cell behind each face, and flows
// are in the mesh's unit volume.
#include "cell.cuh"
#include "means.cuh"

// Ties a species to a reservoir on the face itself, half a cell away: net = supply - drain c.
// The face's potential follows from the displacement through it; `depth` is the resistance of that
// half cell. `flow_conductance` is the derivative of `net` by the fall of S into the cell.
// Totals: the net inflow, and the two opposing flows added.
struct reservoir : Pointwise<2> {
  Indices cells;
  In conductance;
  In applied;
  In surface;
  In depth;
  In bath;
  In face_excess;
  double cell_excess_share;
  TableOrConstant excess;
  TableOrConstant crowding;
  TableOrConstant diffusivity;
  In aperture;
  double valence;
  double scale;
  ScalarsIn step;
  Index mean;
  Table potential;
  Table density;
  Out supply;
  Out drain;
  Out leaving;
  Out net;
  Out flow_conductance;
  PNP_INLINE void operator()(const Site& face, Totals& totals) const {
    const Index at = cells[face];
    const real displacement = conductance[face] * (applied[face] - potential[at]) + surface[face];
    const real inside = real(valence) * potential[at] + excess.flat(at) + crowding.flat(at);
    const real outside = real(valence) * (potential[at] + depth[face] * displacement) +
                         face_excess[face] + real(cell_excess_share) * excess.flat(at);
    const real open = real(step[0] * scale) * diffusivity.flat(at) * aperture[face];
    const FaceRates rates(mean, open > 0 ? outside - inside : real(0));
    const real in = open * rates.back * bath[face], rate = open * rates.forth;
    const double out = double(rate) * density[at];
    supply[face] = in;
    drain[face] = rate;
    leaving[face] = real(out);
    net[face] = real(in - out);
    flow_conductance[face] = rates.slope * real(out) + rates.rest * in;
    totals.sum[0] = in - out;
    totals.sum[1] = in + out;
  }
};
PNP_ENTRY(reservoir)

// Totals: the charge on the terminal, its share of the free energy, and its potential and 1, each
// times `weight`. That potential is the applied one if it is `held`, and else the faces' own.
struct terminal_totals : Pointwise<4> {
  Indices cells;
  In conductance;
  In applied;
  In surface;
  In depth;
  In weight;
  double held;
  Table potential;
  PNP_INLINE void operator()(const Site& face, Totals& totals) const {
    const double inside = potential[cells[face]], drop = applied[face] - inside;
    const double fixed = surface[face];
    totals.sum[0] = conductance[face] * drop + fixed;
    totals.sum[1] = fixed * (inside + depth[face] * fixed / 2) - conductance[face] * drop * drop / 2;
    totals.sum[2] = weight[face] * (held * applied[face] + (1 - held) * (inside + depth[face] * fixed));
    totals.sum[3] = weight[face];
  }
};
PNP_ENTRY(terminal_totals)

// ---- Separate pores. `order` lists cells pore by pore, cut into runs at `starts`.

// pairs[2 run] adds up `plain`, pairs[2 run + 1] adds up x y.
struct run_sums : Pointwise<> {
  Indices order;
  Indices starts;
  Table plain;
  Table x;
  Table y;
  Scalars pairs;
  PNP_INLINE void operator()(const Site& run, Totals&) const {
    double first = 0, second = 0;
    for (Index n = starts[run.k]; n < starts[run.k + 1]; ++n) {
      const Index at = order[n];
      first += plain[at];
      second += double(x[at]) * y[at];
    }
    pairs[2 * run.k] = first;
    pairs[2 * run.k + 1] = second;
  }
};
PNP_ENTRY(run_sums)

// x = scale x + shift, where `table` holds those two numbers for each pore.
struct adjust_pores : Pointwise<> {
  Indices labels;
  Scalars table;
  InOut x;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    x[at] = real(table[2 * labels[at]] * x[at] + table[2 * labels[at] + 1]);
  }
};
PNP_ENTRY(adjust_pores)
