// Lower envelopes by bands, so that a few long lines fill the device too.
//
// A thread stacks the envelope of one band's sources. Of two neighbouring groups of bands, the later is lower
// from some position on, so a binary tree of those *splits* joins the bands. Each entry then walks down it.
//
// Where the arithmetic is exact, or no two sources are within rounding of a tie, every order of comparisons
// gives the same sources. Any other line is marked as *doubtful*, and left to whole_lines.cu.

#include "common.cuh"
#include "lines.cuh"

#pragma constants _backends.cuda.distances FILLED

constexpr double NEAR_TIE = 0x1p-46;         // As a share of the terms' sizes.
constexpr double LEAST_PRECISE = 0x1p-1020;  // Halving a smaller number may round it.

// A source is the lowest from its `start` on. Any pass can take this kind.
struct alignas(16) Rounded {
    int position, start;
    double height;
    static constexpr int NONE = -1;
};

// On most masks, heights are small counts of some unit. That halves the memory, and needs no float64.
struct alignas(8) Exact {
    unsigned short position, start;
    unsigned height;
    static constexpr int NONE = 0xffff;
};
// As a height: every entry from the start to the position is a zero, and so is its own source.
constexpr unsigned ZEROS = ~0u;

struct Scratch {
    void* sources;
    int* trees;  // For each line: a flag of doubt, the splits as a heap, and each band's count of sources.
    int64 curvature;  // These three are for exact heights,
    double units;     // of which so many make 1.
    double factor;    // It turns one into the result, or its root if that is wanted.
};

// Whether sums of such numbers are exact, if they are smaller than `size`.
__device__ inline bool is_coarse(double number, double size) {
    const int64 exponent_bits = __double_as_longlong(infinity());
    const double shift = 12 * __longlong_as_double(__double_as_longlong(size) & exponent_bits);
    return number + shift - shift == number;
}

template <typename Source> struct Line {
    const Lines& lines;
    const Scratch& scratch;
    const Column<double> squares;
    const Column<Source> sources;
    const Column<int> tree;
    const int length, bands;

    __device__ Line(const Lines& lines, const Scratch& scratch, unsigned line)
        : lines(lines),
          scratch(scratch),
          squares(line_of(lines.squares, lines, line)),
          sources(scratch_of(static_cast<Source*>(scratch.sources), lines, line, lines.length)),
          tree(scratch_of(scratch.trees, lines, line, 2 * lines.bands)),
          length(lines.length),
          bands(lines.bands) {}

    __device__ int& is_doubtful() const { return tree[0]; }

    // The first position at which the later source is lower than the earlier, from 0 to the length.
    __device__ int takeover(Exact earlier, Exact later) const {
        const int slope = int(scratch.curvature) * (later.position - earlier.position);
        const int64 lead =
            int64(later.height) - earlier.height + int64(slope) * (later.position + earlier.position);
        if (lead < 0) return 0;
        // In float32 the quotient is off by far less than a half.
        const int nearest = smaller(float(lead) / float(2 * slope) + 0.5f, float(length));
        return smaller(nearest + (lead >= int64(2 * slope) * nearest), length);
    }

    __device__ int takeover(Rounded earlier, Rounded later) const {
        const bool is_cone = lines.form == CONE;
        const double weight = lines.weight * lines.spacing * lines.spacing;
        const double gap = later.position - earlier.position;
        const double rise = (later.height / 2 - earlier.height / 2) / (is_cone ? weight : weight * gap);
        const double low = is_cone ? earlier.position : 0, high = is_cone ? later.position : length - 1;
        const double x = fmax(fmin(rint(rise - gap / 2) + later.position, high), low);
        const double behind = x - earlier.position, ahead = later.position - x;
        const double to_earlier = weight * (is_cone ? behind : behind * behind);
        const double to_later = weight * (is_cone ? ahead : ahead * ahead);
        const double lead = (later.height + to_later) - (earlier.height + to_earlier);
        const double size = fabs(earlier.height) + fabs(later.height) + to_earlier + to_later;
        if (!(fabs(lead) > NEAR_TIE * size + LEAST_PRECISE)) {
            const bool is_symmetric = earlier.height == later.height && to_earlier == to_later;
            const bool is_exact = size > LEAST_PRECISE && is_coarse(earlier.height, size) &&
                                  is_coarse(later.height, size) && is_coarse(weight, size);
            const bool is_certain = is_exact || (is_symmetric && (weight == 0 || weight > NEAR_TIE * size));
            const bool both_lose = !is_cone && 2 * weight * gap > 4 * NEAR_TIE * size &&
                                   later.height + to_later - squares[int(x)] > 4 * NEAR_TIE * size;
            if (!is_certain && !both_lose) is_doubtful() = 1;
        }
        if (lead < 0) return x == low ? 0 : int(x);
        return x == high ? length : int(x) + 1;
    }

    // The slot of the lowest source at x among the bands under a node, or -1.
    struct Found {
        int slot;
        int last;  // The band's last slot.
        int stop;  // The band is lowest up to here.
    };

    __device__ Found find(int node, int x) const {
        int stop = length;
        while (node < bands) {
            const int split = tree[node];
            if (x < split) stop = smaller(stop, split);
            node = 2 * node + (x >= split);
        }
        int count = tree[node], slot = (node - bands) * int(lines.band);
        const int last = slot + count - 1;
        if (count == 0) return {-1, -1, length};
        for (int half; (half = count / 2); count -= half) slot += x >= sources[slot + half].start ? half : 0;
        return {slot, last, stop};
    }
};

// The single source that stands for a stacked one at x.
__device__ inline Rounded single(Rounded source, int) { return source; }
__device__ inline Exact single(Exact source, int x) {
    if (source.height == ZEROS) source.position = smaller<int>(source.position, x), source.height = 0;
    return source;
}

__device__ inline void set_height(Rounded& source, double square, const Scratch&) { source.height = square; }
__device__ inline void set_height(Exact& source, double square, const Scratch& scratch) {
    source.height = square * scratch.units;
}

__device__ inline double value_at(Rounded source, int x, const Lines& lines, const Scratch&) {
    return finished(lines, source.height + distance_of(lines, x - source.position));
}
__device__ inline double value_at(Exact source, int x, const Lines& lines, const Scratch& scratch) {
    const unsigned gap = x - source.position;
    const double square = source.height + unsigned(scratch.curvature) * gap * gap;
    return (__double_as_longlong(lines.scale) ? sqrt(square) : square) * scratch.factor;
}

// Whether a source only lengthens a run of zeros, which it then does.
__device__ inline bool joins_zeros(Rounded&, Rounded&) { return false; }
__device__ inline bool joins_zeros(Exact& top, Exact& next) {
    if (next.height != 0 || top.position != next.position - 1) return false;
    if (top.height == ZEROS) top.position = next.position;
    return top.height == ZEROS;
}
__device__ inline void start_zeros(Rounded, Rounded&) {}
__device__ inline void start_zeros(Exact top, Exact& next) {
    if (next.height == 0 && top.height == 0 && top.position == next.position - 1) next.height = ZEROS;
}

template <typename Source> __global__ void stack_bands(Lines lines, Scratch scratch) {
    const auto [number, band] = own_task(lines, lines.bands);
    if (number >= lines.count) return;
    const Line<Source> line(lines, scratch, number);
    const int first = smaller(band_of(lines, band).first, lines.length), stop = band_of(lines, band).stop;
    int end = first;  // Of the stack in memory. Its top stays in registers.
    Source top = {Source::NONE, 0, 0};
    for (int x = first; x < stop; ++x) {
        const double square = line.squares[x];
        if (__double_as_longlong(square) == __double_as_longlong(infinity())) continue;
        Source next = {};
        next.position = x, set_height(next, square, scratch);
        if (joins_zeros(top, next)) continue;
        while (top.position != Source::NONE &&
               (next.start = line.takeover(single(top, x), next)) <= top.start) {
            top.position = Source::NONE;
            if (end > first) top = line.sources[--end];
        }
        if (next.start == line.length) continue;
        start_zeros(top, next);
        if (top.position != Source::NONE) line.sources[end++] = top;
        top = next;
    }
    if (top.position != Source::NONE) line.sources[end++] = top;
    line.tree[line.bands + band] = end - first;
}

// One level of the tree, which has so many nodes.
template <typename Source> __global__ void join_bands(Lines lines, Scratch scratch, int nodes) {
    const auto [number, part] = own_task(lines, nodes);
    if (number >= lines.count) return;
    const Line<Source> line(lines, scratch, number);
    const int node = nodes + part, width = line.bands / nodes;
    int low = 0, high = line.length;
    // Most splits lie near the bands' border, where the first two sources usually tell where.
    int x = smaller((part * width + width / 2) * lines.band, lines.length - 1);
    for (int round = 0; low < high; ++round) {
        const int earlier = line.find(2 * node, x).slot, later = line.find(2 * node + 1, x).slot;
        if (earlier < 0 || later < 0) {
            low = earlier < 0 ? 0 : line.length;
            break;
        }
        const int start = line.takeover(single(line.sources[earlier], x), single(line.sources[later], x));
        if (start <= x)
            high = x;
        else
            low = x + 1;
        constexpr int GUESSES = 8;
        x = round < GUESSES ? larger(smaller(start, high - 1), low) : low + (high - low) / 2;
    }
    line.tree[node] = low;
}

// A thread fills FILLED entries. Along memory they lie far apart, so that a warp's are side by side.
template <typename Source> __global__ void fill_lines(Lines lines, Scratch scratch) {
    const unsigned threads = parts(lines.length, FILLED);
    const auto [number, part] = own_task(lines, threads);
    if (number >= lines.count) return;
    const Line<Source> line(lines, scratch, number);
    if (line.is_doubtful()) return;
    const int64 entries = lines.outer * lines.length * lines.inner;
    const Column<int> nearest = line_of(lines.indices + lines.plane * entries, lines, number);
    const bool walks = lines.inner > 1;
    const unsigned first = walks ? part * FILLED : part, step = walks ? 1 : threads;
    const unsigned stop = walks ? smaller<unsigned>(first + FILLED, line.length) : line.length;
    typename Line<Source>::Found found = {0, 0, 0};
    Source source, next;
    for (unsigned x = first; x < stop; x += step) {
        const bool is_new = !walks || x >= found.stop;
        if (is_new) found = line.find(1, x);
        if (found.slot < 0) {
            if (lines.indices) nearest[x] = -1;
            continue;
        }
        if (is_new || x >= next.start) {
            source = is_new ? line.sources[found.slot] : next;
            next.start = line.length;
            if (walks && found.slot < found.last) next = line.sources[++found.slot];
        }
        line.squares[x] = value_at(single(source, x), x, lines, scratch);
        if (lines.indices) nearest[x] = single(source, x).position;
    }
}

// An earlier plane of indices follows each entry's source: into the scratch, and in a second launch back.
__global__ void follow_sources(Lines lines, int* scratch, int plane, bool is_back) {
    const auto [number, x] = own_task(lines, lines.length);
    if (number >= lines.count) return;
    const int64 entries = lines.outer * lines.length * lines.inner;
    const Column<int> earlier = line_of(lines.indices + plane * entries, lines, number);
    int& kept = scratch_of(scratch, lines, number, lines.length)[x];
    if (is_back) {
        earlier[x] = kept;
    } else {
        const int source = line_of(lines.indices + lines.plane * entries, lines, number)[x];
        kept = source < 0 ? -1 : earlier[source];
    }
}
