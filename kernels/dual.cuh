// A number together with its derivatives, so that an equation is written only once.

// A GPU gives each direction a thread. A CPU takes eight at a time, in its vector registers.
#ifdef __CUDACC__
constexpr Index kDirections = 1;
using Slopes = double;
PNP_INLINE Slopes unit_slope(Index direction) { return direction == 0 ? 1.0 : 0.0; }
#else
constexpr Index kDirections = 8;
using Slopes = double __attribute__((vector_size(kDirections * sizeof(double))));
PNP_INLINE Slopes unit_slope(Index direction) {
  static constexpr Slopes units[kDirections + 1] = {
      {1}, {0, 1}, {0, 0, 1}, {0, 0, 0, 1}, {0, 0, 0, 0, 1}, {0, 0, 0, 0, 0, 1},
      {0, 0, 0, 0, 0, 0, 1}, {0, 0, 0, 0, 0, 0, 0, 1}, {}};
  return units[direction >= 0 && direction < kDirections ? direction : kDirections];
}
#endif

struct Dual {
  double value;
  Slopes slope;
  PNP_INLINE Dual(double value = 0) : value(value), slope{} {}
  PNP_INLINE Dual(double value, Slopes slope) : value(value), slope(slope) {}
};
PNP_INLINE Dual operator-(Dual a) { return {-a.value, -a.slope}; }
PNP_INLINE Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.slope + b.slope}; }
PNP_INLINE Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.slope - b.slope}; }
PNP_INLINE Dual operator*(double a, Dual b) { return {a * b.value, a * b.slope}; }
PNP_INLINE Dual operator*(Dual a, Dual b) {
  return {a.value * b.value, a.slope * b.value + a.value * b.slope};
}
PNP_INLINE Dual operator/(Dual a, Dual b) {
  const double per = 1 / b.value, ratio = a.value * per;
  return {ratio, (a.slope - ratio * b.slope) * per};
}

// The exponent is held below 300, so that products of two still fit.
PNP_INLINE Dual exponential(Dual x) {
  const double value = exponential(smaller(x.value, 300.0));
  return {value, value * x.slope};
}
PNP_INLINE Dual logarithm(Dual x) { return {logarithm(x.value), x.slope * (1 / x.value)}; }
PNP_INLINE Dual square_root(Dual x) {
  const double value = square_root(x.value);
  return {value, x.slope * (0.5 / value)};
}

// (exp(-x) - 1 + x) / x^2
PNP_INLINE Dual exponential_remainder(Dual x) {
  if (magnitude(x.value) > 0.1) return (exponential(-x) - 1 + x) / (x * x);
  Dual sum = 1;
  PNP_UNROLL for (int n = 10; n > 2; --n) sum = 1 - (1.0 / n) * (x * sum);
  return 0.5 * sum;
}

// (x - ln(1 + x)) / x^2, for |x| up to 0.1.
PNP_INLINE Dual logarithm_remainder(Dual x) {
  Dual sum = 0;
  PNP_ROLLED for (int n = 16; n > 1; --n) sum = 1.0 / n - x * sum;
  return sum;
}
