// Fill in one upper level of a pyramid, a node per thread. See ../tables/pyramid.py.

#include "common.cuh"
#include "pyramid.cuh"

#pragma constants _backends.tables.pyramid SMOOTH_GAIN TURNS RISE_GAIN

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
        for (int axis = rank - 1; axis >= 0; child /= span(axis--))
            at += child % span(axis) * below[axis].stride[side];
        return at;
    }

    __device__ double distance(int child, int axis) const {
        for (int later = rank - 1; later > axis; --later) child /= span(later);
        return (child % span(axis) - (span(axis) - 1) / 2.0) * below[axis].width;
    }
};

// `levels` and `bases` start at the children's level.
template <typename T>
__global__ void fit_nodes(Tables<T> tables, const Level* levels, const int64* bases, int rank, int side,
                          const double* limits, int64 nodes, int64 items) {
    int64 number = int64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (number >= items * nodes) return;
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
    for (int child = 0; child < count; ++child) {
        const int64 at = children.node(child);
        if (!(height[at] > -infinity())) continue;
        greatest = larger(greatest, top[at]), highest = larger(highest, height[at]);
        present += 1, mean += height[at];
    }
    if (present == 0) return;
    top[node] = greatest, height[node] = highest;
    mean /= present;

    for (int axis = 0; axis < rank; ++axis) {
        double x = 0, xx = 0, xy = 0, inherited = 0;
        for (int child = 0; child < count; ++child) {
            const int64 at = children.node(child);
            if (!(height[at] > -infinity())) continue;
            const double distance = children.distance(child, axis);
            x += distance, xx += distance * distance, xy += distance * (height[at] - mean);
            if (children.reach(axis) > 0) inherited += slopes[axis * upper + at];
        }
        const double scatter = xx - x * x / present;
        const double fitted = scatter > LEAST_SCATTER ? xy / scatter : inherited / present;
        // Any slope gives a true bound, but a wild one would outgrow the slack. NaN fails too.
        slopes[axis * upper + node] =
            fabs(fitted) * children.nodes[axis].width <= limits[MAGNITUDE] ? fitted : 0;
    }

    // How high a plane with `scale` times the node's slopes must stand to clear a child.
    const double* heights = height;
    const double* all_slopes = slopes;
    const int64 stride = upper;
    const auto lift = [=](int child, double scale) {
        const int64 at = children.node(child);
        double lifted = heights[at];
        for (int axis = 0; axis < rank; ++axis) {
            const double slope = scale * all_slopes[axis * stride + node], reach = children.reach(axis);
            const double child_slope = reach > 0 ? all_slopes[axis * stride + at] : 0;
            lifted += fabs(child_slope - slope) * reach - slope * children.distance(child, axis);
        }
        return lifted;
    };
    double flat = -infinity(), sloped = -infinity(), rise = 0;
    for (int child = 0; child < count; ++child)
        flat = larger(flat, lift(child, 0)), sloped = larger(sloped, lift(child, 1));
    height[node] = sloped;
    if (flat - sloped > SMOOTH_GAIN * larger(flat - mean, 0.0)) return;

    for (int axis = 0; axis < rank && sloped > flat; ++axis) slopes[axis * upper + node] = 0;
    for (int turn = 0; turn < TURNS * rank; ++turn) {
        const int axis = turn % rank;
        double low = -infinity(), high = -infinity(), low_place = 0, high_place = 0;
        for (int child = 0; child < count; ++child) {
            const double place = children.distance(child, axis), lifted = lift(child, 1);
            if (place < 0 && lifted >= low) low = lifted, low_place = place;
            if (place > 0 && lifted > high) high = lifted, high_place = place;
        }
        if (smaller(low, high) > -infinity())
            slopes[axis * upper + node] += (high - low) / (high_place - low_place);
    }
    sloped = -infinity();
    for (int child = 0; child < count; ++child) sloped = larger(sloped, lift(child, 1));
    for (int axis = 0; axis < rank; ++axis)
        rise += fabs(slopes[axis * upper + node]) * children.nodes[axis].width;
    const bool keeps_slopes = rise <= limits[MAGNITUDE] && flat - sloped > RISE_GAIN * rise;
    height[node] = keeps_slopes ? sloped : flat;
    for (int axis = 0; axis < rank && !keeps_slopes; ++axis) slopes[axis * upper + node] = 0;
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
