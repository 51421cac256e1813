// The one operator behind every solve: (A x)_i = diagonal_i x_i + sum_faces weight (x_i - x_j).

// Differences come first, so a small flux between two large values keeps its digits.
PNP_INLINE real apply_operator(const Cell& cell, In diagonal, const Faces& weights, In x) {
  const real here = x[cell];
  real result = diagonal[cell] * here;
  PNP_AXES(axis) {
    result += weights[axis][cell] * (here - x[cell.high[axis]]) +
              weights[axis][cell.low[axis]] * (here - x[cell.low[axis]]);
  }
  return result;
}

PNP_INLINE real matrix_diagonal(const Cell& cell, In diagonal, const Faces& weights) {
  real result = diagonal[cell];
  PNP_AXES(axis) result += weights[axis][cell] + weights[axis][cell.low[axis]];
  return result;
}
