// Reaction rates, as amounts over a step in the mesh's unit volume.
//
// `densities` and `slopes` are stacks, as in blocks.cu. `terms` has three numbers for each of a
// reaction's `count` species: its place in `densities`, and its order among the reactants and among
// the products. Its slope is the change of the rate with ln c.
#include "cell.cuh"

struct Term {
  Index place;
  double taken, made;
  PNP_INLINE Term(Indices terms, Index n)
      : place(terms[3 * n]), taken(double(terms[3 * n + 1])), made(double(terms[3 * n + 2])) {}
};

// A reaction that would turn two of its species over more than `fastest` times in the step is slowed
// to that, both ways alike. It is at equilibrium either way, and its rounding would hide all else.
// A small cell adds little rounding, so it is allowed `room` over its volume more. One that
// `is_at_rest` always runs at that speed. The activity of a species is c exp(crowding), and the
// constants include the excess potentials.
// Totals: the rate, and its two directions added.
struct mass_action : Pointwise<2> {
  Index count;
  Index stride;
  Indices terms;
  Table densities;
  FieldOrConstant forward;
  FieldOrConstant backward;
  FieldOrConstant fluid;
  FieldOrConstant crowding;
  Index is_at_rest;
  double dt;
  double fastest;
  double room;
  Out rate;
  TableOut slopes;
  PNP_INLINE void operator()(const Site& site, Totals& totals) const {
    const Index at = site;
    double ahead = dt * forward[site], back = dt * backward[site], first = 0, second = 0;
    const double crowded = exponential(double(crowding[site]));
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double activity = crowded * densities[term.place * stride + at];
      PNP_ROLLED for (int power = 0; power < term.taken; ++power) ahead *= activity;
      PNP_ROLLED for (int power = 0; power < term.made; ++power) back *= activity;
    }
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double density = densities[term.place * stride + at];
      const double speed = density > 0 ? magnitude(term.taken * ahead - term.made * back) / density : 0;
      second = larger(second, smaller(first, speed));
      first = larger(first, speed);
    }
    const double volume = fluid[site], most = fastest * volume + room;
    const double speed = is_at_rest ? larger(second, (count == 1 ? 1 : 1e-10) * first) : second;
    const bool is_limited = is_at_rest ? speed * volume > 0 : speed * volume > most;
    const double scale = is_limited ? most / speed : volume;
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

// Runs one reaction in each cell until it is at rest, to six digits. Its extent is found by halving
// the interval of s, where extent = most / (1 + exp(-s)). That resolves traces on both sides.
struct bring_to_rest : Pointwise<> {
  Index count;
  Index stride;
  Indices terms;
  FieldOrConstant forward;
  FieldOrConstant backward;
  FieldOrConstant fluid;
  TableOut densities;
  PNP_INLINE double after(const Term& term, Index at, double sign, double most, double s) const {
    const double density = densities[term.place * stride + at], taken = sign * (term.taken - term.made);
    if (taken <= 0 || s < 0) return density - taken * most / (1 + exponential(-s));
    return larger(density - taken * most, 0.0) + taken * most / (1 + exponential(s));
  }
  PNP_INLINE double affinity(const Site& site, double sign, double most, double s) const {
    double sum = logarithm(double(forward[site])) - logarithm(double(backward[site]));
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      sum += (term.taken - term.made) * logarithm(larger(after(term, site, sign, most, s), 1e-200));
    }
    return sum;
  }
  PNP_INLINE void operator()(const Site& site, Totals&) const {
    const Index at = site;
    const double sign = affinity(site, 1, 0, 0) > 0 ? 1 : -1;
    double most = fluid[site] > 0 ? 1e20 : 0, s = 0;
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      const double taken = sign * (term.taken - term.made);
      if (taken > 0) most = smaller(most, densities[term.place * stride + at] / taken);
    }
    PNP_ROLLED for (double leap = 64; leap > 1e-6; leap /= 2)
      s += sign * affinity(site, sign, most, s) > 0 ? leap : -leap;
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const Term term(terms, n);
      densities[term.place * stride + at] = real(after(term, at, sign, most, s));
    }
  }
};
PNP_ENTRY(bring_to_rest)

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
