// A mask's first pass: the distance to the nearest zero of a line. A thread takes one band of it.

#include "common.cuh"
#include "lines.cuh"

constexpr int NO_ZERO = -1;

struct Zeros {
    int first, last;  // In a band.
};

template <typename T> __global__ void find_zeros(const T* image, Lines lines, Zeros* zeros) {
    const auto [line, band] = own_task(lines, lines.bands);
    if (line >= lines.count) return;
    const Column<const T> pixels = line_of(image, lines, line);
    const Range range = band_of(lines, band);
    int first = range.first, last = range.stop - 1;
    while (first <= last && pixels[first] != 0) ++first;
    while (first < last && pixels[last] != 0) --last;
    scratch_of(zeros, lines, line, lines.bands)[band] =
        first <= last ? Zeros{first, last} : Zeros{NO_ZERO, NO_ZERO};
}

// `image` may be the squares themselves, since a thread reads only its own band, ahead of where it writes.
template <typename T> __global__ void scan_bands(const T* image, Lines lines, const Zeros* all_zeros) {
    const auto [line, band] = own_task(lines, lines.bands);
    if (line >= lines.count) return;
    const Column<const Zeros> zeros = scratch_of(all_zeros, lines, line, lines.bands);
    int behind = NO_ZERO, beyond = NO_ZERO;
    for (int k = int(band) - 1; k >= 0 && behind == NO_ZERO; --k) behind = zeros[k].last;
    for (int k = band + 1; k < int(lines.bands) && beyond == NO_ZERO; ++k) beyond = zeros[k].first;

    const Column<const T> pixels = line_of(image, lines, line);
    const Column<double> squares = line_of(lines.squares, lines, line);
    const Column<int> indices = line_of(lines.indices, lines, line);
    const int first = band_of(lines, band).first, stop = band_of(lines, band).stop;
    // In runs of a word's bits, so that the lanes of a warp stay in step.
    constexpr int RUN = 32;
    int ahead = first;  // The first zero after a run, or the band's end.
    for (int run = first; run < stop; run += smaller(RUN, stop - run)) {
        const int count = smaller(RUN, stop - run);
        unsigned bits = 0;
        for (int k = 0; k < count && ahead < run + count; ++k) bits |= unsigned(pixels[run + k] == 0) << k;
        ahead = larger(ahead, run + count);
        while (ahead < stop && pixels[ahead] != 0) ++ahead;
        const int after = ahead < stop ? ahead : beyond;
        for (int x = run; x < run + count; ++x, bits >>= 1) {
            if (bits & 1) behind = x;
            const int next = bits ? x + __ffs(bits) - 1 : after;
            const bool takes_next = behind == NO_ZERO || (next != NO_ZERO && next - x < x - behind);
            const int nearest = takes_next ? next : behind;
            const double distance = lines.spacing * (x - nearest);
            squares[x] = nearest == NO_ZERO ? infinity() : finished(lines, distance * distance);
            if (lines.indices) indices[x] = nearest;
        }
    }
}
