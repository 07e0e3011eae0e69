// The passes of a distance transform, a thread to a line. See ../tables/distances.py.
// The arithmetic is that of ../plain/distances.py, step for step, so that ties fall alike.

#include "common.cuh"

struct Lines {
    double* squares;
    int* indices;  // [plane, entry], or null.
    int64 outer, length, inner, plane;
    double spacing, scale;
    int64 form;
    double weight;
};

#pragma constants _backends.tables.distances MASK BOWL CONE GROUP MOST_TRIED

__device__ inline double distance_of(const Lines& lines, int64 gap) {
    const double spaced = lines.spacing * gap;
    return lines.weight * (lines.form == CONE ? fabs(spaced) : spaced * spaced);
}

__device__ inline double finished(const Lines& lines, double square) {
    return lines.scale > 0 ? sqrt(square) * lines.scale : square;
}

__device__ inline int64 line_start(const Lines& lines, int64 line) {
    return line / lines.inner * lines.length * lines.inner + line % lines.inner;
}

// `image` may be the squares themselves.
template <typename T> __global__ void scan_lines(const T* image, Lines lines) {
    const int64 line = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (line >= lines.outer * lines.inner) return;
    const int64 start = line_start(lines, line);
    double behind = infinity(), ahead = infinity();
    for (int64 x = 0; x < lines.length; ++x) {
        const int64 at = start + x * lines.inner;
        behind = image[at] != 0 ? behind + 1 : 0;
        lines.squares[at] = behind;
    }
    for (int64 x = lines.length - 1; x >= 0; --x) {
        const int64 at = start + x * lines.inner;
        behind = lines.squares[at];
        ahead = behind > 0 ? ahead + 1 : 0;
        const double gap = smaller(behind, ahead), distance = lines.spacing * gap;
        lines.squares[at] = finished(lines, distance * distance);
        if (lines.indices) lines.indices[at] = gap == infinity() ? -1 : behind <= ahead ? x - gap : x + gap;
    }
}

// Scratch is [position, thread], so that neighbouring threads touch neighbouring addresses.
template <typename T> struct Column {
    T* entries;
    int64 stride;
    __device__ T& operator[](int64 position) const { return entries[position * stride]; }
};

struct Scratch {
    Column<double> heights;
    Column<int> vertices, starts;
};

// These three replace a line's values, and write each entry's source if `nearest` has entries.
__device__ inline void lower_envelope(const Lines& lines, Column<double> squares, Column<int> nearest,
                                      const Scratch& scratch) {
    const auto [heights, vertices, starts] = scratch;
    const double curvature = lines.weight * lines.spacing * lines.spacing;
    int64 top = -1;
    for (int64 x = 0; x < lines.length; ++x) {
        const double height = squares[x];
        if (height == infinity()) continue;
        double crossing = 0;
        for (; top >= 0; --top) {
            const double gap = x - vertices[top];
            crossing = (height / 2 - heights[top] / 2) / (curvature * gap) - gap / 2;
            if (crossing >= starts[top] - x) break;
        }
        if (top >= 0 && crossing >= lines.length - 1 - x) continue;
        ++top;
        vertices[top] = x;
        heights[top] = height;
        starts[top] = top == 0 ? 0 : x + int64(floor(crossing)) + 1;
    }
    for (int64 x = lines.length - 1; x >= 0; --x) {
        if (top > 0 && x < starts[top]) --top;
        if (top >= 0) squares[x] = finished(lines, heights[top] + distance_of(lines, x - vertices[top]));
        if (nearest.entries) nearest[x] = top < 0 ? -1 : vertices[top];
    }
}

__device__ inline void lower_cones(const Lines& lines, Column<double> costs, Column<int> nearest,
                                   const Scratch& scratch) {
    int64 source = 0;
    double cost = infinity();
    for (int64 x = 0; x < lines.length; ++x) {
        if (costs[x] < cost + distance_of(lines, x - source)) source = x, cost = costs[x];
        scratch.vertices[x] = source;
        scratch.heights[x] = cost + distance_of(lines, x - source);
    }
    cost = infinity();
    for (int64 x = lines.length - 1; x >= 0; --x) {
        if (costs[x] <= cost + distance_of(lines, x - source)) source = x, cost = costs[x];
        const double behind = scratch.heights[x], ahead = cost + distance_of(lines, x - source);
        costs[x] = smaller(behind, ahead);
        if (nearest.entries) nearest[x] = ahead < behind ? source : scratch.vertices[x];
    }
}

__device__ inline void try_sources(const Lines& lines, Column<double> costs, Column<int> nearest,
                                   Column<double> sources, int64 reach) {
    for (int64 x = 0; x < lines.length; ++x) sources[x] = costs[x];
    for (int64 x = 0; x < lines.length; ++x) {
        const int64 group = x / GROUP * GROUP, low = larger(group - reach, 0LL);
        double best = infinity();
        int64 chosen = low;
        for (int64 source = low; source < smaller(group + GROUP + reach, lines.length); ++source) {
            const double pair = sources[source] + distance_of(lines, x - source);
            if (pair < best) best = pair, chosen = source;
        }
        costs[x] = best;
        if (nearest.entries) nearest[x] = chosen;
    }
}

// -1 if there are too many sources to try.
__device__ inline int64 tried_reach(const Lines& lines, Column<double> costs) {
    if (lines.form == MASK) return -1;
    double low = infinity(), high = -infinity();
    for (int64 x = 0; x < lines.length; ++x) low = smaller(low, costs[x]), high = larger(high, costs[x]);
    const double ratio =
        lines.weight > 0 && high - low < infinity() ? (high - low) / lines.weight : infinity();
    const double reach = lines.form == BOWL ? sqrt(ratio) : ratio;
    if (2 * reach + GROUP < MOST_TRIED) return int64(reach) + 1;
    return lines.length <= MOST_TRIED ? lines.length : -1;
}

__global__ void envelope_lines(Lines lines, double* scratch_heights, int* scratch_positions, int64 first_line,
                               int64 count) {
    const int64 thread = int64(blockIdx.x) * blockDim.x + threadIdx.x, length = lines.length;
    if (thread >= count) return;
    const int64 start = line_start(lines, first_line + thread), entries = lines.outer * length * lines.inner;
    const Column<double> squares = {lines.squares + start, lines.inner};
    const Column<int> starts = {scratch_positions + length * count + thread, count};
    const Scratch scratch = {{scratch_heights + thread, count}, {scratch_positions + thread, count}, starts};
    const Column<int> nearest = {lines.indices ? lines.indices + lines.plane * entries + start : nullptr,
                                 lines.inner};
    const int64 reach = tried_reach(lines, squares);
    if (reach >= 0)
        try_sources(lines, squares, nearest, scratch.heights, reach);
    else if (lines.form == CONE)
        lower_cones(lines, squares, nearest, scratch);
    else
        lower_envelope(lines, squares, nearest, scratch);
    for (int64 plane = 0; lines.indices && plane < lines.plane; ++plane) {
        const Column<int> earlier = {lines.indices + plane * entries + start, lines.inner};
        for (int64 x = 0; x < length; ++x) starts[x] = earlier[x];
        for (int64 x = 0; x < length; ++x) earlier[x] = nearest[x] < 0 ? -1 : starts[nearest[x]];
    }
}
