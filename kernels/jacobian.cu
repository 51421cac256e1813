// A species' flows, linearised. With w = dc / c and u = w + dS, the flow across a face changes by
// near w_here + far w_there - weight (u_there - u_here), and near + far is the flow itself.
#include "cell.cuh"
#include "means.cuh"

struct face_response : Stencil<> {
  InWithGhosts energy;
  InWithGhosts density;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  Triple scale;
  FacesOut weights;
  FacesOut near;
  FacesOut far;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    PNP_AXES(axis) {
      const real open =
          real(scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real rise = open > 0 ? energy[cell.high[axis]] - energy[cell] : real(0);
      const FaceRates rates(mean, rise);
      const real leaving = open * rates.forth * density[cell];
      const real arriving = open * rates.back * density[cell.high[axis]];
      weights[axis][cell] = rates.slope * leaving + rates.rest * arriving;
      near[axis][cell] = rates.rest * (leaving - arriving);
      far[axis][cell] = rates.slope * (leaving - arriving);
    }
  }
};
PNP_ENTRY(face_response)

// out = base - storage amount w - the change of the cell's outflow.
// `current` loses `carried` times the same, but for the storage that `shared_storage` stands for.
struct linear_outflow : Stencil<> {
  Faces weights;
  Faces near;
  Faces far;
  InWithGhosts change;
  double valence;
  FieldOrConstant potential;
  FieldOrConstant crowding;
  In amount;
  FieldOrConstant storage;
  FieldOrConstant base;
  Out out;
  double shared_storage;
  double carried;
  InOut current;
  PNP_INLINE real flow(int axis, const Place& low, const Place& high) const {
    const real rise = (change[high] - change[low]) + (crowding[high] - crowding[low]) +
                      real(valence) * (potential[high] - potential[low]);
    return near[axis][low] * change[low] + far[axis][low] * change[high] - weights[axis][low] * rise;
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real outflow = 0;
    PNP_AXES(axis) outflow += flow(axis, cell, cell.high[axis]) - flow(axis, cell.low[axis], cell);
    const real gained = amount[cell] * change[cell];
    out[cell] = base[cell] - storage[cell] * gained - outflow;
    current[cell] -= real(carried) * (outflow + (storage[cell] - real(shared_storage)) * gained);
  }
};
PNP_ENTRY(linear_outflow)

// On a reservoir's faces: what leaves the cell, and the weight that ties it to the reservoir.
struct reservoir_response : Pointwise<> {
  Indices cells;
  In supply;
  In drain;
  In rises;
  Index mean;
  Table density;
  Out leaving;
  Out ties;
  PNP_INLINE void operator()(const Site& face, Totals&) const {
    const real out = drain[face] * density[cells[face]], in = supply[face];
    const FaceRates rates(mean, out + in > 0 ? rises[face] : real(0));
    leaving[face] = out;
    ties[face] = rates.slope * out + rates.rest * in;
  }
};
PNP_ENTRY(reservoir_response)

// As `linear_outflow`, for those faces. Their own potential follows the cell's, but for the
// share `grip` of it.
struct linear_drain : Pointwise<> {
  Indices cells;
  In leaving;
  In ties;
  In grip;
  Table change;
  double valence;
  TableOrConstant potential;
  TableOrConstant crowding;
  TableOut out;
  double carried;
  TableOut current;
  PNP_INLINE void operator()(const Site& face, Totals&) const {
    const Index at = cells[face];
    const real fall = real(valence) * grip[face] * potential.flat(at) + crowding.flat(at);
    const real outflow = leaving[face] * change[at] + ties[face] * fall;
    out[at] -= outflow;
    current[at] -= real(carried) * outflow;
  }
};
PNP_ENTRY(linear_drain)
