// A case's formula. backends/cuda/formulas.py fills in the two marked places from the parsed tree.
// Names come from its own table and numbers from an argument, so no text of a user's is compiled.
// Arithmetic, remainders and squares round as NumPy's do, so a test holds in the same cells.
#include "cell.cuh"

// It has the sign of b.
PNP_INLINE double remainder_of(double a, double b) {
  const double rest = fmod(a, b);
  return rest == 0 ? copysign(0.0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

// CUDA's pow is not exact even for small whole numbers.
PNP_INLINE double power_of(double a, double b) {
  if (b == 0.5 && a > 0) return sqrt(a);
  if (b == -1) return 1 / a;
  if (!(b >= 1 && b <= 8 && b == floor(b))) return pow(a, b);
  double product = a;
  for (int n = 1; n < int(b); ++n) product *= a;
  return product;
}

PNP_FORMULA_CALLS

struct formula : Pointwise<> {
  ScalarsIn first;
  ScalarsIn second;
  ScalarsIn third;
  ScalarsIn numbers;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
PNP_FORMULA_STEPS
  }
};
PNP_ENTRY(formula)
