// Geometric multigrid. A coarse cell joins one or two fine cells along each axis: those from
// its entry in `starts` up to the next.
// Smoothing is weighted Jacobi, which has no colouring to break on odd periodic sizes.
#include "cell.cuh"
#include "operator.cuh"

struct invert_diagonal : Stencil<> {
  In diagonal;
  Faces weights;
  Out inverse;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    inverse[cell] = reciprocal_or_zero(matrix_diagonal(cell, diagonal, weights));
  }
};
PNP_ENTRY(invert_diagonal)

// Two sweeps from x = 0 in one pass.
struct smooth_from_zero : Stencil<> {
  In inverse;
  Faces weights;
  InWithGhosts rhs;
  double first;
  double second;
  Out out;
  static constexpr int fewest_blocks = 4;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return inverse[at] == 0; }
  PNP_INLINE void clear(const Site& at) const { out[at] = 0; }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real around = 0;
    PNP_AXES(axis) {
      const Place low = cell.low[axis], high = cell.high[axis];
      around += weights[axis][cell] * (inverse[high] * rhs[high]) +
                weights[axis][low] * (inverse[low] * rhs[low]);
    }
    out[cell] = inverse[cell] *
                (real(first + second - first * second) * rhs[cell] + real(first * second) * around);
  }
};
PNP_ENTRY(smooth_from_zero)

// Total: rhs.out.
struct smooth : Stencil<1> {
  In inverse;
  Faces weights;
  In rhs;
  InWithGhosts x;
  double damping;
  Out out;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return inverse[at] == 0; }
  PNP_INLINE void clear(const Site& at) const { out[at] = 0; }
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real given = rhs[cell], here = x[cell];
    real gathered = given;
    PNP_AXES(axis) {
      gathered += weights[axis][cell] * x[cell.high[axis]] +
                  weights[axis][cell.low[axis]] * x[cell.low[axis]];
    }
    const real value = here + real(damping) * (inverse[cell] * gathered - here);
    out[cell] = value;
    totals.sum[0] = double(given) * value;
  }
};
PNP_ENTRY(smooth)

// out = rhs - A x
struct defect : Stencil<> {
  In diagonal;
  Faces weights;
  In rhs;
  InWithGhosts x;
  Out out;
  In inverse;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return inverse[at] == 0; }
  PNP_INLINE void clear(const Site& at) const { out[at] = rhs[at]; }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    out[cell] = rhs[cell] - apply_operator(cell, diagonal, weights, x);
  }
};
PNP_ENTRY(defect)

// The fine cells of one coarse cell: the first, and whether each axis has a second.
struct Children {
  Index first, step[3];
  PNP_INLINE Children(const Box& fine, const IndexTables& starts, const Site& coarse) {
    const Index i = starts[0][coarse.i], j = starts[1][coarse.j], k = starts[2][coarse.k];
    first = fine.row(i, j) + fine.column(k);
    step[0] = (starts[0][coarse.i + 1] - i - 1) * fine.stored(1) * fine.stored(2);
    step[1] = (starts[1][coarse.j + 1] - j - 1) * fine.stored(2);
    step[2] = starts[2][coarse.k + 1] - k - 1;
  }
  // Sums over the children; with `top` set, only over those on the upper side of that axis.
  template <typename Value>
  PNP_INLINE real sum(Value value, int top = -1) const {
    real total = 0;
    PNP_UNROLL for (int child = 0; child < 8; ++child) {
      bool counts = true;
      Index at = first;
      PNP_AXES(axis) {
        const bool second = (child >> (2 - axis)) & 1;
        counts = counts && (axis == top ? second : !second || step[axis] != 0);
        at += second ? step[axis] : 0;
      }
      if (counts) total += value(at);
    }
    return total;
  }
};

// Conductances add across a coarse face and shrink with the distance between centres.
// So does the part of the diagonal that ties a cell to a boundary; the bulk part only adds.
struct coarsen : Stencil<> {
  Box fine;
  IndexTables starts;
  Table fine_diagonal;
  TableOrConstant fine_bulk;
  double bulk_scale;
  TableOrConstant bulk_weight;
  Tables contact_scales;
  Tables face_scales;
  Tables fine_weights;
  Out diagonal;
  Out bulk;
  FacesOut weights;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    const Children children(fine, starts, cell);
    const auto bulk_at = [&](Index at) {
      return real(bulk_scale) * bulk_weight.flat(at) * fine_bulk.flat(at);
    };
    const real held = children.sum(bulk_at);
    const real contact =
        children.sum([&](Index at) { return positive_part(fine_diagonal[at] - bulk_at(at)); });
    bulk[cell] = held;
    real weakened = contact;
    PNP_AXES(axis) weakened *= along(contact_scales, axis, cell);
    diagonal[cell] = held + weakened;
    PNP_AXES(axis) {
      const auto source = fine_weights[axis];
      const real across = children.sum([&](Index at) { return source[at]; }, axis);
      weights[axis][cell] = cell.linked[axis] * across * along(face_scales, axis, cell);
    }
  }
};
PNP_ENTRY(coarsen)

struct restrict_sum : Pointwise<> {
  Box fine;
  IndexTables starts;
  Table values;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    out[at] = Children(fine, starts, at).sum([&](Index child) { return values[child]; });
  }
};
PNP_ENTRY(restrict_sum)

// Cells outside the system (inverse = 0) stay zero.
struct prolong_add : Pointwise<> {
  Box coarse;
  IndexTables parents;
  Table correction;
  In inverse;
  InOut x;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const Index row = coarse.row(parents[0][at.i], parents[1][at.j]);
    const real added = correction[row + coarse.column(parents[2][at.k])];
    x[at] += inverse[at] != 0 ? added : real(0);
  }
};
PNP_ENTRY(prolong_add)

// Exact solve on a line of cells, ignoring the link from last to first. The elimination carries
// each row's excess over its weights and never subtracts, so any contrast keeps full precision.
struct chain_solve : Pointwise<> {
  Index length;
  Table diagonal;
  Table weights;
  Table rhs;
  TableOut ratios;
  TableOut x;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    real excess = 0, carried = 0;
    for (Index n = 0; n < length; ++n) {
      const real link = n + 1 < length ? weights[n] : real(0);
      excess += diagonal[n];
      carried += rhs[n];
      const real inverse = reciprocal_or_zero(excess + link), ratio = link * inverse;
      x[n] = carried * inverse;
      ratios[n] = ratio;
      excess *= ratio;
      carried *= ratio;
    }
    for (Index n = length - 2; n >= 0; --n) x[n] += ratios[n] * x[n + 1];
  }
};
PNP_ENTRY(chain_solve)

PNP_STAGES(smooth_from_zero, smooth, defect, restrict_sum, prolong_add, chain_solve)
