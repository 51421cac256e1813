// The scalars of an iterative solve, by their place. Jacobi's CG uses the first six.
enum CgState {
  kAlpha, kBeta, kDone, kIterations, kThreshold, kResidual,
  kRhoBefore, kMostIterations, kSize, kInverseSize
};
