// Fill in one upper level of a pyramid, a node per warp. See ../tables/pyramid.py.

#include "common.cuh"
#include "pyramid.cuh"
#include "warp.cuh"

#pragma constants _backends.tables.pyramid SMOOTH_GAIN TURNS RISE_GAIN

// For the few children of a node, float32 is exact enough, and several times quicker than integers.
__device__ inline int take_digit(int& number, int base) {
    const int quotient = __fdividef(number + 0.5f, base), digit = number - quotient * base;
    return number = quotient, digit;
}

// The children of one node. A window spans 2 * fan - 1 child windows on each axis.
struct Children {
    const Level *nodes, *below;
    int rank, side;
    int64 start;

    __device__ int span(int axis) const { return (1 + side) * int(nodes[axis].fan - 1) + 1; }
    __device__ double reach(int axis) const { return (1 + side) * (below[axis].width - 1) / 2.0; }

    __device__ int count() const {
        int product = 1;
        for (int axis = 0; axis < rank; ++axis) product *= span(axis);
        return product;
    }

    __device__ int64 node(int child) const {
        int64 at = start;
        for (int axis = rank - 1; axis >= 0; --axis)
            at += take_digit(child, span(axis)) * below[axis].stride[side];
        return at;
    }

    __device__ double distance(int child, int axis) const {
        for (int later = rank - 1; later > axis; --later) take_digit(child, span(later));
        return (take_digit(child, span(axis)) - 0.5f * (span(axis) - 1)) * float(below[axis].width);
    }
};

// `levels` and `bases` start at the children's level.
template <typename T>
__global__ void fit_nodes(Tables<T> tables, const Level* levels, const int64* bases, int rank, int side,
                          const double* limits, int64 nodes, int64 items) {
    int64 number = (int64(blockIdx.x) * blockDim.x + threadIdx.x) / WARP;
    if (number >= items * nodes) return;
    const int lane = threadIdx.x % WARP;
    const auto [top, height, slopes, upper, length] = tables.of_item(number / nodes, rank);
    limits += number / nodes * LIMITS;
    Children children = {levels + rank, levels, rank, side, bases[side]};
    int64 node = bases[2 + side];
    for (int axis = rank - 1; axis >= 0; --axis) {
        const Level& level = children.nodes[axis];
        const int64 place = level.first[side] + number % level.extent[side];
        number /= level.extent[side];
        node += place * level.stride[side];
        children.start += place * level.fan * children.below[axis].stride[side];
    }

    const int count = children.count();
    T greatest = top[node];
    double present = 0, mean = 0, highest = -infinity();
    for (int child = lane; child < count; child += WARP) {
        const int64 at = children.node(child);
        if (!(height[at] > -infinity())) continue;
        greatest = larger(greatest, top[at]), highest = larger(highest, height[at]);
        present += 1, mean += height[at];
    }
    if (limits[STAYS_LEVEL]) {
        greatest = warp_greatest(greatest), highest = warp_greatest(highest);
        if (lane == 0) top[node] = greatest, height[node] = highest;
        return;
    }
    if ((present = warp_total(present)) == 0) return;
    mean = warp_total(mean) / present, greatest = warp_greatest(greatest);
    if (lane == 0) top[node] = greatest;

    double* const own_slopes = slopes + node;
    const int64 stride = upper;
    const auto set_slope = [=](int axis, double slope) {
        __syncwarp();
        if (lane == 0) own_slopes[axis * stride] = slope;
        __syncwarp();
    };
    for (int axis = 0; axis < rank; ++axis) {
        double x = 0, xx = 0, xy = 0, inherited = 0;
        for (int child = lane; child < count; child += WARP) {
            const int64 at = children.node(child);
            if (!(height[at] > -infinity())) continue;
            const double distance = children.distance(child, axis);
            x += distance, xx += distance * distance, xy += distance * (height[at] - mean);
            if (children.reach(axis) > 0) inherited += slopes[axis * upper + at];
        }
        x = warp_total(x);
        const double scatter = warp_total(xx) - x * x / present;
        const double fitted =
            scatter > LEAST_SCATTER ? warp_total(xy) / scatter : warp_total(inherited) / present;
        // Any slope gives a true bound, but a wild one would outgrow the slack. NaN fails too.
        set_slope(axis, fabs(fitted) * children.nodes[axis].width <= limits[MAGNITUDE] ? fitted : 0);
    }

    // How high a plane with the node's slopes, or a level one, must stand to clear a child.
    const double* heights = height;
    const double* all_slopes = slopes;
    const auto lift = [=](int child, bool is_sloped) {
        const int64 at = children.node(child);
        double lifted = heights[at];
        for (int axis = 0; axis < rank; ++axis) {
            const double slope = is_sloped ? own_slopes[axis * stride] : 0, reach = children.reach(axis);
            if (reach > 0) lifted += fabs(all_slopes[axis * stride + at] - slope) * reach;
            if (is_sloped) lifted -= slope * children.distance(child, axis);
        }
        return lifted;
    };
    const auto clearance = [=](bool is_sloped) {
        double lowest = -infinity();
        // After an overflow, a NaN would part the lanes, and fmax drops it.
        for (int child = lane; child < count; child += WARP) lowest = fmax(lowest, lift(child, is_sloped));
        return warp_greatest(lowest);
    };
    const double flat = clearance(false);
    double sloped = clearance(true), rise = 0;
    if (flat - sloped > SMOOTH_GAIN * larger(flat - mean, 0.0)) {
        if (lane == 0) height[node] = sloped;
        return;
    }

    // Each turn levels the highest child of each half of the node.
    for (int axis = 0; axis < rank && sloped > flat; ++axis) set_slope(axis, 0);
    for (int turn = 0; turn < TURNS * rank; ++turn) {
        const int axis = turn % rank;
        double low = -infinity(), high = -infinity();
        float low_place = 0, high_place = 0;
        for (int child = lane; child < count; child += WARP) {
            const float place = children.distance(child, axis);
            const double lifted = lift(child, true);
            if (place < 0 && lifted >= low) low = lifted, low_place = place;
            if (place > 0 && lifted > high) high = lifted, high_place = place;
        }
        const double low_top = warp_greatest(low), high_top = warp_greatest(high);
        if (smaller(low_top, high_top) == -infinity()) continue;
        low_place = warp_greatest(low == low_top ? low_place : float(-infinity()));
        high_place = warp_least(high == high_top ? high_place : float(infinity()));
        set_slope(axis, own_slopes[axis * stride] + (high_top - low_top) / (high_place - low_place));
    }
    sloped = clearance(true);
    for (int axis = 0; axis < rank; ++axis)
        rise += fabs(own_slopes[axis * stride]) * children.nodes[axis].width;
    const bool keeps_slopes = rise <= limits[MAGNITUDE] && flat - sloped > RISE_GAIN * rise;
    if (lane == 0) height[node] = keeps_slopes ? sloped : flat;
    for (int axis = 0; axis < rank && !keeps_slopes; ++axis) set_slope(axis, 0);
}

// For each of the signal's entries, the greatest value at the `offsets` of a tile that starts there.
template <typename T>
__global__ void tile_maxima(Tables<T> signal, T* maxima, int64 stride, const int64* offsets, int count,
                            int64 items) {
    const int64 number = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    const int64 item = number / signal.length, entry = number % signal.length;
    if (item >= items || entry < signal.upper) return;
    const T* top = signal.top + item * signal.length;
    T greatest = top[entry];
    for (int k = 0; k < count; ++k)
        greatest = larger(greatest, top[smaller(entry + offsets[k], signal.length - 1)]);
    maxima[item * stride + entry - signal.upper] = greatest;
}
