// Lower envelopes with a thread to a line, for the lines that envelopes.cu doubts.
// The arithmetic is that of ../plain/distances.py, step for step, so that ties fall alike.

#include "common.cuh"
#include "lines.cuh"

// It is [position, thread], so that neighbouring threads touch neighbouring addresses.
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
    if (lines.form != BOWL) return -1;
    double low = infinity(), high = -infinity();
    for (int64 x = 0; x < lines.length; ++x) low = smaller(low, costs[x]), high = larger(high, costs[x]);
    const double reach = high - low < infinity() ? sqrt((high - low) / lines.weight) : infinity();
    if (2 * reach + GROUP < MOST_TRIED) return int64(reach) + 1;
    return lines.length <= MOST_TRIED ? lines.length : -1;
}

// `trees` are those of envelopes.cu, which start with a line's flag.
__global__ void whole_lines(Lines lines, double* heights, const int* trees) {
    const int64 line = int64(blockIdx.x) * blockDim.x + threadIdx.x, count = lines.count;
    if (line >= count || !scratch_of(trees, lines, line, 2 * lines.bands)[0]) return;
    int* const vertices = reinterpret_cast<int*>(heights + lines.length * count);
    int* const starts = vertices + lines.length * count;
    const Scratch scratch = {{heights + line, count}, {vertices + line, count}, {starts + line, count}};
    const Column<double> squares = line_of(lines.squares, lines, line);
    const int64 entries = lines.outer * lines.length * lines.inner;
    Column<int> nearest = {nullptr, 0};
    if (lines.indices) nearest = line_of(lines.indices + lines.plane * entries, lines, line);
    const int64 reach = tried_reach(lines, squares);
    if (reach >= 0)
        try_sources(lines, squares, nearest, scratch.heights, reach);
    else if (lines.form == CONE)
        lower_cones(lines, squares, nearest, scratch);
    else
        lower_envelope(lines, squares, nearest, scratch);
}
