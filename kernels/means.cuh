// What a face conducts: its diffusivity, and the mobility exp(-S) from the rise of S across it.

// `mean` is 0 for harmonic, 1 for geometric, 2 for arithmetic and 3 for entropic. It becomes
// factors of 0 and 1, since the host compiler cannot vectorise a branch here.
struct Mean {
  real entropic, arithmetic, harmonic;
  PNP_INLINE Mean(Index mean)
      : entropic(real(mean / 3)), arithmetic(real(mean / 2) - entropic),
        harmonic(1 - real((mean + 3) / 4)) {}
};

// Every mean of 1 and exp(-rise) is the geometric one, `down`, times this even function.
PNP_INLINE real over_geometric(const Mean& is, real rise, real down, real up) {
  const real half = rise / 2, s = half * half;
  // sinh(half) / half; the series avoids cancellation and is exact to round-off for s < 1/4.
  const real series =
      1 + s * (real(1. / 6) +
               s * (real(1. / 120) +
                    s * (real(1. / 5040) +
                         s * (real(1. / 362880) +
                              s * (real(1. / 39916800) + s * real(1. / 6227020800))))));
  const real cosh_half = (up + down) / 2;
  const bool near_zero = s < real(0.25);
  const real entropic_above = near_zero ? real(1) : rise;
  const real entropic_below = near_zero ? series : up - down;
  const real above =
      is.entropic * entropic_above + is.arithmetic * cosh_half + (1 - is.entropic - is.arithmetic);
  const real below =
      is.entropic * entropic_below + is.harmonic * cosh_half + (1 - is.entropic - is.harmonic);
  return above / below;
}

// The mobility on the face, given the mobility `near` on one side and the rise of S from there.
PNP_INLINE real face_mobility(Index mean, real near, real rise) {
  const real down = exponential(-rise / 2);
  return near * down * over_geometric(mean, rise, down, 1 / down);
}

// exp(x) = power (1 + rest series), for an x whose exponential fits. It has no branches, so several
// share their constants and overlap.
struct Exponential {
  real power, rest, series;
  PNP_INLINE Exponential(real x) {
    constexpr bool is_double = sizeof(real) == 8;
    // Adding this leaves the nearest whole number in the lowest bits.
    const real rounder = real(is_double ? 0x1.8p52 + 1023 : 0x1.8p23 + 127);
    const real marked = x * real(1.4426950408889634) + rounder, twos = marked - rounder;
    rest = x - twos * real(is_double ? 0x1.62e42fefp-1 : 0x1.62ep-1);
    rest -= twos * real(is_double ? 0x1.473de6af278edp-34 : 0x1.0bfbe8p-15);
    Word bits;
    copy_bits(bits, marked);
    bits <<= is_double ? 52 : 23;
    copy_bits(power, bits);
    series = taylor<2, is_double ? 13 : 7>(1);
  }
  // The sum of rest^(n - From + 1) / n! from n = From - 1, given the first coefficient.
  template <int From, int To>
  PNP_INLINE real taylor(double coefficient) const {
    if constexpr (From > To) return real(coefficient);
    else return real(coefficient) + rest * taylor<From + 1, To>(coefficient / From);
  }
  PNP_INLINE real value() const { return power + power * (rest * series); }
};

// The entropic mean of 1 and exp(-rise): rise / (exp(rise) - 1).
PNP_INLINE real bernoulli(real rise) {
  const Exponential grown(rise);
  const bool is_small = grown.power == 1;
  const real excess = grown.power * (grown.rest * grown.series) + (grown.power - 1);
  return (is_small ? real(1) : rise) * moderate_reciprocal(is_small ? grown.series : excess);
}

// The flow across a face is forth c_near - back c_far. As the rise grows, the first term falls at
// `slope` times itself, and the second grows at `rest` = 1 - slope times itself.
struct FaceRates {
  real forth, back, slope, rest;
  PNP_INLINE FaceRates(const Mean& is, real rise) {
    // The entropic and harmonic rates stay finite at any rise, so their exponentials must too.
    const real half = rise / 2, most = sizeof(real) == 8 ? 300 : 40;
    const real cut = smaller(larger(half, -most), most);
    const real down = exponential(is.entropic + is.harmonic > 0 ? -cut : -half), up = 1 / down;
    const real even = over_geometric(is, rise, down, up), s = rise * rise;
    forth = down * even;
    back = up * even;

    const bool near_zero = s < real(0.0625);
    const real odd = rise * (real(1. / 12) -
                             s * (real(1. / 720) - s * (real(1. / 30240) - s * real(1. / 1209600))));
    const real per = 1 / (is.entropic * (near_zero ? real(1) : rise) + (1 - is.entropic) * (up + down));
    const real geometric = (1 - is.entropic - is.arithmetic - is.harmonic) * (up + down) / 2;
    slope = per * (is.entropic * (near_zero ? real(0.5) + odd : back - 1) + is.harmonic * up +
                   is.arithmetic * down + geometric);
    rest = per * (is.entropic * (near_zero ? real(0.5) - odd : 1 - forth) + is.harmonic * down +
                  is.arithmetic * up + geometric);
  }
};

// Between two neutral cells the potential follows ln I, with I the ionic strength, and is far from
// straight where the salt runs out. Taking the mean about `tilt`, the rise of ln I, is then exact for
// a binary salt. `by_tilt` is the derivative of the logarithm of both rates by it.
struct TiltedRates : FaceRates {
  real by_tilt;
  PNP_INLINE TiltedRates(const Mean& is, real rise, real tilt) : FaceRates(is, rise + tilt) {
    const FaceRates level(is, tilt);
    forth = tilt == 0 ? forth : forth / level.forth;
    back = tilt == 0 ? back : back / level.back;
    by_tilt = level.slope - slope;
  }
};

// `dilution` is 1 / I. `fades` go from 0 to 1 as the cells grow wider than the Debye length.
PNP_INLINE real face_tilt(const Cell& cell, int axis, const FieldOrConstant& dilution, const Tables& fades) {
  return along(fades, axis, cell) * logarithm(dilution[cell] / dilution[cell.high[axis]]);
}

// D times the face's open area / distance. `fluid` is the volume that ions can fill in a cell.
PNP_INLINE real face_diffusivity(const Cell& cell, int axis, const FieldOrConstant& diffusivity,
                                 const FieldOrConstant& fluid, const FacesOrConstants& apertures) {
  const Place far = cell.high[axis];
  const real open = cell.linked[axis] * apertures[axis][cell];
  const real mean = harmonic_mean(diffusivity[cell], diffusivity[far]);
  return zero_unless(fluid[far] > 0, zero_unless(fluid[cell] > 0, open * mean));
}
