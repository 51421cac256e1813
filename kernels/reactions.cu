// Reaction rates, as amounts over a step in the mesh's unit volume.
//
// `densities` and `slopes` are stacks, as in blocks.cu. `terms` has three numbers for each of a
// reaction's `count` species: its place in `densities`, and its order among the reactants and among
// the products. Its slope is the change of the rate with ln c.
#include "cell.cuh"
#include "means.cuh"

struct Term {
  Index place;
  double taken, made;
  PNP_INLINE Term(Indices terms, Index n)
      : place(terms[3 * n]), taken(double(terms[3 * n + 1])), made(double(terms[3 * n + 2])) {}
};

// A reaction that would turn two of its species over more than `fastest` times in the step is slowed
// to that, both ways alike. It is at equilibrium either way, and its rounding would hide all else.
// A small cell adds little rounding, so it is allowed `room` over its volume more.
// Totals: the rate, and its two directions added.
struct mass_action : Pointwise<2> {
  Index count;
  Index stride;
  Indices terms;
  Table densities;
  FieldOrConstant forward;
  FieldOrConstant backward;
  FieldOrConstant fluid;
  double dt;
  double fastest;
  double room;
  Out rate;
  TableOut slopes;
  PNP_INLINE void operator()(const Site& site, Totals& totals) const {
    const Index at = site;
    double ahead = dt * forward[site], back = dt * backward[site], first = 0, second = 0;
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double density = densities[term.place * stride + at];
      PNP_ROLLED for (int power = 0; power < term.taken; ++power) ahead *= density;
      PNP_ROLLED for (int power = 0; power < term.made; ++power) back *= density;
    }
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double density = densities[term.place * stride + at];
      const double speed = density > 0 ? magnitude(term.taken * ahead - term.made * back) / density : 0;
      second = larger(second, smaller(first, speed));
      first = larger(first, speed);
    }
    const double volume = fluid[site], most = fastest * volume + room;
    const double scale = second * volume > most ? most / second : volume;
    rate[site] = real(scale * (ahead - back));
    totals.sum[0] = scale * (ahead - back);
    totals.sum[1] = scale * (ahead + back);
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      slopes[n * stride + at] = real(scale * (term.taken * ahead - term.made * back));
    }
  }
};
PNP_ENTRY(mass_action)

// Butler and Volmer's law on a terminal's faces, with c and psi on the face itself. `inner` is the
// resistance to the field from the cell to the face, and `reaches` has, for each term, D times the
// area over that distance. Crossing it is in series with the reaction:
//
//     rate = (ahead - back) / (1 + sum of the species' Damkohler numbers)
//
// Totals: the rate, and its two directions added.
struct electrode_kinetics : Pointwise<2> {
  Indices cells;
  In conductance;
  In applied;
  In surface;
  In inner;
  In area;
  Table reaches;
  Index faces;
  Index count;
  Index stride;
  Indices terms;
  ScalarsIn valences;
  Table densities;
  Table potential;
  TableOrConstant forward;
  TableOrConstant backward;
  double electrons;
  double alpha;
  double formal_potential;
  double dt;
  Index mean;
  TableOut rate;
  TableOut slopes;
  TableOut potential_slope;
  PNP_INLINE double density(const Term& term, Index at) const {
    return larger(double(densities[term.place * stride + at]), 1e-200);
  }
  PNP_INLINE void operator()(const Site& face, Totals& totals) const {
    const Index at = cells[face];
    const double drop = double(applied[face]) - potential[at];
    const double across = inner[face] * (conductance[face] * drop + surface[face]);
    const double share = double(inner[face]) * conductance[face];
    const double bias = electrons * (drop - across - formal_potential);
    // Each direction's logarithm, and how that grows with the drop.
    double ahead = logarithm(double(forward.flat(at))) - alpha * bias;
    double back = logarithm(double(backward.flat(at))) + (1 - alpha) * bias;
    double ahead_gain = -alpha * electrons * (1 - share);
    double back_gain = (1 - alpha) * electrons * (1 - share);
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double on_face = logarithm(density(term, at)) - valences[n] * across;
      ahead += term.taken * on_face;
      back += term.made * on_face;
      ahead_gain -= term.taken * valences[n] * share;
      back_gain -= term.made * valences[n] * share;
    }
    const double top = larger(larger(ahead, back), 0.0), one = exponential(-top);
    ahead = area[face] * exponential(ahead - top);
    back = area[face] * exponential(back - top);

    double ahead_held = 0, back_held = 0, drift = 0;
    const auto damkohler = [&](Index n, const Term& term, real& slope) {
      const FaceRates rates(mean, real(valences[n] * across));
      const double passing = double(reaches[n * faces + face]) * rates.forth * density(term, at);
      const double net = term.taken - term.made;
      slope = rates.slope;
      return passing > 0 ? net * (net > 0 ? term.taken * ahead : -term.made * back) / passing : 0.0;
    };
    real slope;
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double held = damkohler(n, term, slope);
      (term.taken > term.made ? ahead_held : back_held) += held;
      drift += held * slope * valences[n] * share;
    }
    const double per = 1 / (one + ahead_held + back_held), net = dt * (ahead - back) * per;
    const double pushed = dt * per * (ahead * per * (one + back_held) + back * per * ahead_held);
    const double pulled = dt * per * (back * per * (one + ahead_held) + ahead * per * back_held);
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      slopes[n * stride + at] =
          real(term.taken * pushed - term.made * pulled + net * (per * damkohler(n, term, slope)));
    }
    rate[at] = real(net);
    potential_slope[at] = real(back_gain * pulled - ahead_gain * pushed + net * (per * drift));
    totals.sum[0] = net;
    totals.sum[1] = dt * (ahead + back) * per;
  }
};
PNP_ENTRY(electrode_kinetics)

// Relative changes cannot fill an empty cell, so c gets `seed` there, and at least `least` elsewhere.
struct keep_trace : Pointwise<> {
  InOut density;
  FieldOrConstant fluid;
  double seed;
  double least;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real kept = density[at] == 0 ? real(seed) : larger(density[at], real(least));
    density[at] = fluid[at] > 0 ? kept : real(0);
  }
};
PNP_ENTRY(keep_trace)

// profile = size exp(gain (middle - S)), and `ratio` is that over c. Both are 0 where c is.
struct boltzmann_profile : Pointwise<> {
  In energy;
  double middle;
  double gain;
  double size;
  In density;
  Out profile;
  Out ratio;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real value = real(size) * exponential(real(gain) * (real(middle) - energy[at]));
    profile[at] = density[at] > 0 ? value : real(0);
    ratio[at] = density[at] > 0 ? value / density[at] : real(0);
  }
};
PNP_ENTRY(boltzmann_profile)
