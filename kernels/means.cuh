// The mobility exp(-S) on a face, from the difference of S across it.

// The mobility on the face, given the mobility `near` on one side and the rise of S from there.
// `mean` is 0 for harmonic, 1 for geometric, 2 for arithmetic and 3 for entropic.
// Every mean is the geometric one, exp(-rise / 2), times an even function of the rise.
PNP_INLINE real face_mobility(Index mean, real near, real rise) {
  const real half = rise / 2, down = exponential(-half), up = 1 / down, s = half * half;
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
  // Chosen by factors of 0 and 1, since the host compiler cannot vectorise a branch here.
  const real entropic = real(mean / 3), arithmetic = real(mean / 2) - entropic;
  const real harmonic = 1 - real((mean + 3) / 4);
  const real above = entropic * entropic_above + arithmetic * cosh_half + (1 - entropic - arithmetic);
  const real below = entropic * entropic_below + harmonic * cosh_half + (1 - entropic - harmonic);
  return near * down * (above / below);
}
