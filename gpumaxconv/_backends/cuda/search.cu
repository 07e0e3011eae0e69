// The pruned search: a block walks one tile of outputs down the weights' pyramid. See ../pyramid.py.
//
// Thread t plays two parts. It owns output t of the tile, and it watches child t of the current node.
// The most promising child is entered if its plane leaves room for a gain at some thread's own output.

#include "common.cuh"
#include "pyramid.cuh"

constexpr int MAX_RANK = 64;
// Work is counted in steps of the direct kernel, one weight against one tile. Not measured on a GPU.
constexpr int ENTRY_STEPS = 4, TURN_STEPS = 100;

template <typename T> struct Traits;
template <> struct Traits<float> {
    static constexpr double tiny = 1.1754943508222875e-38, largest = 3.4028234663852886e38;
};
template <> struct Traits<double> {
    static constexpr double tiny = 2.2250738585072014e-308, largest = 1.7976931348623157e308;
};
template <> struct Traits<int64> {
    static constexpr double tiny = 1, largest = 1.7976931348623157e308;
};

// Reverses the order of values, exactly.
template <typename T> __device__ inline T flipped(T value) { return -value; }
template <> __device__ inline int64 flipped(int64 value) { return ~value; }

// `layout` is the axis table, the levels, the bases and the slots, end to end. `work` gets each block's
// steps.
template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(SLOTS, 1)
    search(const T* weight_tops, const double* weight_heights, const double* weight_slopes,
           int64 weight_upper, const T* signal_tops, const double* signal_heights,
           const double* signal_slopes, int64 signal_upper, const int64* layout, int rank, int root,
           const double* limits, double atol, double rtol, T* out, int64* out_keys, int64* work,
           int64 first_tile, int64 tile_step) {
    using Ring = Semiring<T, PLUS>;
    __shared__ int64 corner[MAX_RANK], position[MAX_RANK];
    __shared__ T entries[SLOTS];
    const Axis* axes = reinterpret_cast<const Axis*>(layout);
    const Level* levels = reinterpret_cast<const Level*>(axes + rank);
    const int64* bases = reinterpret_cast<const int64*>(levels + (root + 1) * rank);
    const int64* all_slots = bases + 2 * (root + 1);
    const int thread = threadIdx.x, level_slots = (PLACE + rank) * SLOTS;
    const int64* leaf_slots = all_slots + level_slots;

    bool valid = leaf_slots[USED * SLOTS + thread];
    int64 out_at = 0;
    for (int64 axis = rank - 1, rest = first_tile + blockIdx.x * tile_step; axis >= 0; --axis) {
        const int64 width = levels[rank + axis].width, tiles = parts(axes[axis].count, width);
        const int64 own = rest % tiles * width + leaf_slots[(PLACE + axis) * SLOTS + thread];
        if (thread == 0) corner[axis] = rest % tiles * width, position[axis] = 0;
        valid = valid && own < axes[axis].count;
        out_at += own * axes[axis].out_stride;
        rest /= tiles;
    }
    Best<T, KEYS> best = {Ring::nothing(), NO_KEY};
    if (valid) best = {out[out_at], KEYS ? out_keys[out_at] : 0};
    __syncthreads();

    // Where the current node's children and their windows start, and the key of its corner.
    int64 weight_at, signal_at, key;
    auto locate = [&](int level) {
        weight_at = bases[2 * (level - 1)], signal_at = bases[2 * (level - 1) + 1], key = 0;
        for (int axis = 0; axis < rank; ++axis) {
            const Level& below = levels[(level - 1) * rank + axis];
            const int64 child = position[axis] * levels[level * rank + axis].fan;
            weight_at += child * below.stride[WEIGHT_SIDE];
            signal_at += (child + (corner[axis] >> (__ffsll(below.width) - 1))) * below.stride[SIGNAL_SIDE];
            key -= child * below.width * axes[axis].weight_key;
        }
    };
    // The most that a child's pairs can score: at this thread's output, or anywhere in the tile.
    auto plane = [&](int level, int slot, bool anywhere) {
        const int64* slots = all_slots + level * level_slots;
        const int64 node = weight_at + slots[OFFSET * SLOTS + slot],
                    window = signal_at + slots[(OFFSET + 1) * SLOTS + slot];
        double bound = weight_heights[node] + signal_heights[window];
        for (int axis = 0; axis < rank; ++axis) {
            const int64 width = levels[(level - 1) * rank + axis].width;
            const double slope = signal_slopes[axis * signal_upper + window], reach = (width - 1) / 2.0;
            const int64 highest = slope > 0 ? levels[rank + axis].width - 1 : 0;
            const int64 place = anywhere ? highest : leaf_slots[(PLACE + axis) * SLOTS + thread];
            bound += fabs(weight_slopes[axis * weight_upper + node] + slope) * reach;
            bound += slope * ((corner[axis] & (width - 1)) + place - reach);
        }
        return bound;
    };
    auto move = [&](int level, int slot) {  // Into a child of a node of this level, or at -1 back out.
        __syncthreads();
        if (thread < rank) {
            const int64 fan = levels[level * rank + thread].fan;
            const int64* places = all_slots + level * level_slots + (PLACE + thread) * SLOTS;
            position[thread] = slot < 0 ? position[thread] / fan : position[thread] * fan + places[slot];
        }
        __syncthreads();
    };

    // What a pair has to beat: this thread's score, and the tile's least score, value and, there, greatest
    // key.
    double own_floor, floor;
    T worst;
    int64 worst_key;
    auto raise_bars = [&]() {
        T target = best.value;
        const T gain = T(atol) + T(rtol) * larger(target, flipped(target));
        if (target > Ring::nothing() && gain >= T(Traits<T>::tiny)) target += gain;
        own_floor = smaller(larger(double(target), double(best.value) + limits[QUANTUM]), Traits<T>::largest);
        if (!PLUS) own_floor = log(larger(own_floor - (KEYS ? Traits<T>::tiny : 0), 0.0));
        own_floor = valid ? own_floor - limits[SLACK] : infinity();
        floor = -best_of_group<SLOTS>(Best<double, false>{-own_floor, 0}, SLOTS).value;
        const Best<T, KEYS> own = {valid ? flipped(target) : Semiring<T, true>::nothing(),
                                   valid ? -best.key : NO_KEY};
        const Best<T, KEYS> least = best_of_group<SLOTS>(own, SLOTS);
        worst = flipped(least.value), worst_key = worst > Ring::nothing() ? -least.key : INT64_LEAST;
    };
    auto may_gain = [&](T bound, int64 least_key) {
        return bound > worst || (KEYS && bound == worst && least_key < worst_key);
    };

    raise_bars();
    const int direction = axes[0].weight_key < 0 ? 1 : -1;  // Among equals, low keys come first.
    uint64 pending = 1ULL << root;  // Bit l: this thread's child of the current node of level l is unvisited.
    int64 steps = 0;
    for (int level = root;;) {
        const int64* slots = all_slots + level * level_slots;
        locate(level);
        Best<double, true> promise = {-infinity(), NO_KEY};
        if ((pending >> level & 1) && slots[USED * SLOTS + thread]) {
            const int64 node = weight_at + slots[OFFSET * SLOTS + thread];
            const T top =
                Ring::pair(weight_tops[node], signal_tops[signal_at + slots[(OFFSET + 1) * SLOTS + thread]]);
            const double bound = plane(level, thread, true);
            if (may_gain(top, key + slots[KEY * SLOTS + thread]) && !(bound < floor))
                promise = {bound > -infinity() ? bound : -infinity(), direction * thread};
        }
        promise = best_of_group<SLOTS>(promise, SLOTS);
        steps += TURN_STEPS;
        if (promise.key == NO_KEY) {
            if (level == root) break;
            move(++level, -1);
            continue;
        }
        const int slot = direction * promise.key;
        if (slot == thread) pending &= ~(1ULL << level);
        if (!__syncthreads_or(valid && !(plane(level, slot, false) < own_floor))) continue;
        const T window_top = signal_tops[signal_at + slots[(OFFSET + 1) * SLOTS + slot]];
        move(level, slot);
        if (level > 2) {
            pending |= 1ULL << --level;
            continue;
        }

        locate(1);
        const T entry = leaf_slots[USED * SLOTS + thread]
                            ? weight_tops[weight_at + leaf_slots[OFFSET * SLOTS + thread]]
                            : Ring::nothing();
        entries[thread] = may_gain(Ring::pair(entry, window_top), key + leaf_slots[KEY * SLOTS + thread])
                              ? entry
                              : Ring::nothing();
        __syncthreads();
        const int64* partners = leaf_slots + (OFFSET + 1) * SLOTS;
        for (int i = 0; i < SLOTS; ++i) {
            if (entries[i] == Ring::nothing()) continue;
            steps += ENTRY_STEPS;
            if (valid)
                best.absorb(Ring::pair(entries[i], signal_tops[signal_at + partners[i] + partners[thread]]),
                            key + leaf_slots[KEY * SLOTS + i]);
        }
        move(level, -1);
        raise_bars();
    }

    if (thread == 0) work[blockIdx.x] = steps;
    if (valid) out[out_at] = best.value;
    if (valid && KEYS) out_keys[out_at] = best.key;
}
