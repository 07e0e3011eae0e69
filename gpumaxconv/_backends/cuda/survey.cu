// Scores, their magnitude, a survey of them, and their slope. See ../tables/probes.py.

#include "common.cuh"
#include "warp.cuh"

#pragma constants _backends.tables.probes PROBES HERE NEAR FAR PLACES
#pragma constants _backends.tables.probes PRESENT FLANKED COMPLETE ROUGH TIED HIGH HIGH_NEIGHBOURS OFF_GRID
#pragma constants _backends.tables.probes COUNTS
#pragma constants _backends.tables.probes ROUGH_SHARE HIGH_SHARE RANKED FINEST_STEP ROUNDING
#pragma constants _backends.tables.probes COUNT SUM AXIS_SUMS SUM_X SUM_XX SUM_XS SUMS_PER_AXIS

// blockIdx.y is the item. `sizes` start at 0.
template <typename T, bool PLUS>
__global__ void score_entries(const T* top, double* height, int64 length, double* sizes) {
    top += blockIdx.y * length, height += blockIdx.y * length;
    double size = 0;
    for (int64 i = int64(blockIdx.x) * blockDim.x + threadIdx.x; i < length;
         i += int64(gridDim.x) * blockDim.x) {
        const bool is_present = top[i] > Semiring<T, PLUS>::nothing();
        const double score = PLUS ? double(top[i]) : log(double(top[i]));
        height[i] = is_present ? score : -infinity();
        if (is_present) size = larger(size, fabs(score));
    }
    size = warp_greatest(size);
    if (threadIdx.x % WARP == 0) raise_to(sizes + blockIdx.y, size);
}

struct Probed {
    const double* scores;
    const int64* places;
    const double* positions;

    __device__ double at(int place, int probe) const { return scores[places[place * PROBES + probe]]; }
    __device__ double bend(int pair, int probe) const {
        return fabs(at(pair, probe) + at(pair + 1, probe) - 2 * at(HERE, probe));
    }
};

// Returns the best probe's score.
__device__ inline double count_probes(const Probed& probed, double rounding, float* out) {
    double top = -infinity(), high = -infinity(), counts[COUNTS] = {};
    for (int probe = threadIdx.x; probe < PROBES; probe += WARP) {
        const double here = probed.at(HERE, probe);
        if (here > -infinity()) top = larger(top, here), counts[PRESENT] += 1;
        int reaching = 0;
        for (int other = 0; probe < RANKED && other < RANKED; ++other)
            reaching += probed.at(HERE, other) >= here;
        if (reaching > HIGH_SHARE * RANKED) high = larger(high, here);
    }
    top = warp_greatest(top), high = warp_greatest(high);
    for (int probe = threadIdx.x; probe < PROBES; probe += WARP) {
        const double here = probed.at(HERE, probe);
        if (here == -infinity()) continue;
        double lowest = infinity();
        for (int place = 0; place < PLACES; ++place) lowest = smaller(lowest, probed.at(place, probe));
        counts[FLANKED] += probed.at(NEAR, probe) > -infinity();
        counts[TIED] += here >= top - rounding;
        counts[OFF_GRID] += floor(here / FINEST_STEP) != here / FINEST_STEP;
        counts[HIGH] += here > high;
        for (int place = NEAR; place < NEAR + 2; ++place)
            counts[HIGH_NEIGHBOURS] += smaller(here, probed.at(place, probe)) > high;
        if (lowest == -infinity()) continue;
        const double near = probed.bend(NEAR, probe);

        counts[COMPLETE] += 1;
        counts[ROUGH] += near > ROUGH_SHARE * probed.bend(FAR, probe) + rounding;
    }
#pragma unroll
    for (int k = 0; k < COUNTS; ++k) {
        const double count = warp_total(counts[k]);
        if (threadIdx.x == 0) out[k] = count;
    }
    return top;
}

// Of two columns, of which the one numbered `rank` holds the scores.
__device__ inline double centred_product(const Probed& probed, int row, int column, int rank, double top,
                                         double magnitude) {
    double present = 0, sum_x = 0, sum_y = 0, sum_xy = 0;
    for (int probe = threadIdx.x; probe < PROBES; probe += WARP) {
        const double here = probed.at(HERE, probe), scaled = (here - top) / magnitude;
        if (here == -infinity()) continue;
        const double x = row < rank ? probed.positions[row * PROBES + probe] : scaled;
        const double y = column < rank ? probed.positions[column * PROBES + probe] : scaled;
        present += 1, sum_x += x, sum_y += y, sum_xy += x * y;
    }
    return warp_total(sum_xy) - warp_total(sum_x) * warp_total(sum_y) / larger(warp_total(present), 1.0);
}

// A warp per item.
__global__ void __launch_bounds__(WARP, 1)
    survey(const double* weights, int64 weights_length, const double* signal, int64 signal_length,
           const int64* places, const double* positions, int rank, const double* magnitudes,
           float* findings) {
    const int columns = rank + 1, length = 2 * COUNTS + columns * columns + 1;
    const double magnitude = magnitudes[blockIdx.x];
    findings += int64(blockIdx.x) * length;
    const Probed first = {weights + blockIdx.x * weights_length, places, positions};
    const Probed second = {signal + blockIdx.x * signal_length, places + PLACES * PROBES,
                           positions + rank * PROBES};
    const double first_top = count_probes(first, ROUNDING * magnitude, findings);
    const double second_top = count_probes(second, ROUNDING * magnitude, findings + COUNTS);
    for (int pair = 0; pair < columns * columns; ++pair) {
        const int row = pair / columns, column = pair % columns;
        const double product = centred_product(first, row, column, rank, first_top, magnitude) +
                               centred_product(second, row, column, rank, second_top, magnitude);
        if (threadIdx.x == 0) findings[2 * COUNTS + pair] = product;
    }
    if (threadIdx.x == 0) findings[length - 1] = log2(magnitude);
}

// An operand within a table, as in `Store.grid`.
struct Grid {
    const int64 *lengths, *strides;
    int rank;

    __device__ int64 size() const { return lengths[rank]; }
    __device__ int64 position(int64 entry, int axis) const {
        for (int later = rank - 1; later > axis; --later) entry /= lengths[later];
        return entry % lengths[axis];
    }
    __device__ int64 offset(int64 entry) const {
        int64 at = strides[rank];
        for (int axis = rank - 1; axis >= 0; entry /= lengths[axis--])
            at += entry % lengths[axis] * strides[axis];
        return at;
    }
};

// A warp per part of an item, which is blockIdx.y. `sizes` start at 0.
__global__ void __launch_bounds__(WARP, 1)
    subtract_planes(double* height, int64 length, const int64* table, int rank, const double* planes,
                    double* sums, double* sizes) {
    const Grid grid = {table, table + rank + 1, rank};
    const int64 first = grid.size() * blockIdx.x / gridDim.x,
                stop = grid.size() * (blockIdx.x + 1) / gridDim.x;
    height += blockIdx.y * length, planes += blockIdx.y * (rank + 1);
    sums += (int64(blockIdx.y) * gridDim.x + blockIdx.x) * (AXIS_SUMS + SUMS_PER_AXIS * rank);
    double count = 0, total = 0, size = 0;
    for (int64 entry = first + threadIdx.x; entry < stop; entry += WARP) {
        double plane = planes[rank];
        for (int axis = 0; axis < rank; ++axis) plane += planes[axis] * grid.position(entry, axis);
        const double score = height[grid.offset(entry)] -= plane;
        if (score > -infinity()) count += 1, total += score, size = larger(size, fabs(score));
    }
    count = warp_total(count), total = warp_total(total), size = warp_greatest(size);
    if (threadIdx.x == 0) sums[COUNT] = count, sums[SUM] = total, raise_to(sizes + blockIdx.y, size);
    for (int axis = 0; axis < rank; ++axis) {
        double sum_x = 0, sum_xx = 0, sum_xs = 0;
        for (int64 entry = first + threadIdx.x; entry < stop; entry += WARP) {
            const double score = height[grid.offset(entry)],
                         x = grid.position(entry, axis) - grid.lengths[axis] / 2.0;
            if (score > -infinity()) sum_x += x, sum_xx += x * x, sum_xs += x * score;
        }
        sum_x = warp_total(sum_x), sum_xx = warp_total(sum_xx), sum_xs = warp_total(sum_xs);
        double* axis_sums = sums + AXIS_SUMS + SUMS_PER_AXIS * axis;
        if (threadIdx.x == 0)
            axis_sums[SUM_X] = sum_x, axis_sums[SUM_XX] = sum_xx, axis_sums[SUM_XS] = sum_xs;
    }
}
