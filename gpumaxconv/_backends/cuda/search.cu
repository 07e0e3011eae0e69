// The pruned search: a warp walks one tile of outputs down the weights' pyramid. See ../tables/pyramid.py.
//
// A lane plays two parts for each of its two slots. It owns that output of the tile, and it watches that
// child of the current node.

#include "common.cuh"
#include "warp.cuh"
#include "pyramid.cuh"
#include "search_bounds.cuh"

struct Groups {
    const int64 *tiles, *ends;
    const double* allowances;
    int64* tally;  // [group, STEPS or TESTS], and after those the next tile and this launch's steps.
    int64 count;
    double launch_steps;  // No tile is started after these.
};

template <typename T> struct Outputs {
    T* values;
    int64* keys;
    const double* ceilings;  // Or null.
    int64 size, tiles;       // Of one item.
};

template <typename T, bool PLUS, bool KEYS> struct Walk : Tile<T, PLUS, KEYS> {
    using Base = Tile<T, PLUS, KEYS>;
    using Base::Base, Base::geometry, Base::weights, Base::signal, Base::state, Base::best, Base::valid,
        Base::slot;
    uint64 pending[HALVES];  // Bit l: this slot's child of the current node of level l may still be entered.
    int64 steps, tests, reported;

    // Add the new steps to the group's, and return those. Many of its tiles are at work at once, so each
    // must learn of the others' steps as it goes, or together they would take many times the allowance.
    __device__ int64 report(int64* tally) {
        int64 taken = steps - reported;
        if (threadIdx.x == 0) taken += atomicAdd(reinterpret_cast<uint64*>(tally + STEPS), uint64(taken));
        reported = steps;
        return __shfl_sync(ALL_LANES, taken, 0);
    }

    // Returns the offset of each slot's output.
    __device__ void place(int64 number, int64 (&out_at)[HALVES]) {
        __syncwarp();
        EACH(h) valid[h] = geometry.used[SLOTS + slot(h)], out_at[h] = 0;
        for (int axis = geometry.rank - 1; axis >= 0; --axis) {
            const Axis& row = geometry.axes[axis];
            const int64 width = geometry.level(1, axis).width, tiles = parts(row.count, width);
            const int64 corner = number % tiles * width, extent = smaller(width, row.count - corner);
            if (threadIdx.x == 0) state.spots[axis] = {corner, 0, (extent - 1) / 2.0, 0};
            EACH(h) {
                const int64 place = geometry.place(1, axis, slot(h));
                valid[h] = valid[h] && place < extent;
                out_at[h] += (corner + place) * row.out_stride;
            }
            number /= tiles;
        }
        __syncwarp();
    }

    // Into a child of this level's current node, or at -1 back out to that node.
    __device__ void move(int level, int child) {
        __syncwarp();
        for (int axis = threadIdx.x; axis < geometry.rank; axis += WARP) {
            const int64 fan = geometry.level(level, axis).fan;
            int64& position = state.spots[axis].position;
            position = child < 0 ? position >> (__ffsll(fan) - 1)
                                 : position * fan + geometry.place(level, axis, child);
        }
        __syncwarp();
    }

    __device__ void test_children(int level) {
        const Children children = this->children_of(level);
        EACH(h) {
            if (!(pending[h] >> level & 1)) continue;
            bool passes = this->top_beats(signal.top, children, slot(h));
            if (passes) {
                const double plane = this->child_plane(children, level, slot(h));
                passes = !this->falls_short(plane, children, slot(h));
                state.priorities[level % KEPT_LEVELS][slot(h)] = plane;
            }
            if (!passes) pending[h] &= ~(1ULL << level);
        }
        steps += NODE_STEPS, tests += SLOTS;
    }

    // The pending child with the highest plane, and then the lowest key, or -1.
    __device__ int take_best_child(int level) {
        bool waits[HALVES], leads[HALVES];
        double promise = -infinity();
        EACH(h) {
            waits[h] = pending[h] >> level & 1;
            if (waits[h]) promise = larger(state.priorities[level % KEPT_LEVELS][slot(h)], promise);
        }
        const uint64 waiting = ballot(waits);
        if (!waiting) return -1;
        if (waiting & (waiting - 1)) promise = warp_greatest(promise);
        EACH(h) leads[h] = waits[h] && !(state.priorities[level % KEPT_LEVELS][slot(h)] < promise);
        const uint64 leaders = ballot(leads);
        const int child = geometry.axes[0].weight_key < 0 ? __ffsll(leaders) - 1 : 63 - __clzll(leaders);
        EACH(h) if (slot(h) == child) pending[h] &= ~(1ULL << level);
        return child;
    }

    // Evaluate those of the current leaf's entries that pass both tests. Returns whether the bar may rise.
    __device__ bool visit_leaf(const T* maxima, int64 window) {
        const Children children = this->children_of(1);
        bool passes[HALVES], gains[HALVES] = {};
        EACH(h) {
            passes[h] = this->top_beats(maxima, children, slot(h)) &&
                        !this->falls_short(this->entry_plane(children, window, slot(h)), children, slot(h));
        }
        uint64 entries = ballot(passes);
        const int count = __popcll(entries);
        steps += LEAF_STEPS + ENTRY_STEPS * count, tests += SLOTS * (1 + count);
        const int64* offsets = geometry.signal_offsets + SLOTS;
        for (; entries; entries &= entries - 1) {
            const int entry = __ffsll(entries) - 1;
            const T weight = weights.top[children.weight_at + geometry.weight_offsets[SLOTS + entry]];
            const T* partners = signal.top + children.signal_at + offsets[entry];
            EACH(h) {
                if (!valid[h]) continue;
                const T pair = Semiring<T, PLUS>::pair(weight, partners[offsets[slot(h)]]);
                gains[h] = gains[h] || pair > best[h].value;
                best[h].absorb(pair, children.key + geometry.keys[SLOTS + entry]);
            }
        }
        return count && (KEYS || ballot(gains));
    }

    __device__ void descend(const T* maxima, double ceiling, int64* tally, double allowance) {
        int level = geometry.root;
        int64 fitted_at = -STALE_STEPS;
        uint64 tested = 0;  // Bit l: that level's pending children have passed the current floor.
        bool changed = true, stale = false;
        EACH(h) pending[h] = 1ULL << level;
        steps = tests = reported = 0, this->floor = -infinity();
        for (;;) {
            if ((steps == 0 || steps - reported >= REPORT_STEPS) && report(tally) > allowance) return;
            if (changed) {
                this->raise_bar(), changed = false;
                // No floor can lie under an output that has no pair yet.
                stale = this->worst > Semiring<T, PLUS>::nothing() || ceiling == -infinity();
            }
            if (stale && (steps - fitted_at >= STALE_STEPS || this->floor == -infinity())) {
                steps += FLOOR_STEPS, tests += SLOTS;
                if (this->fit_floor(ceiling)) return;
                stale = false, fitted_at = steps, tested = 0;
            }
            if (!(tested >> level & 1)) test_children(level), tested |= 1ULL << level;
            const int child = take_best_child(level);
            if (child < 0) {
                if (level == geometry.root) return;
                move(++level, -1);
            } else if (level > 2) {
                move(level--, child);
                EACH(h) pending[h] |= 1ULL << level;
                tested &= ~(1ULL << level);
            } else {
                const int64 window =
                    this->children_of(2).signal_at + geometry.signal_offsets[2 * SLOTS + child];
                move(2, child);
                changed = visit_leaf(maxima, window);
                move(2, -1);
            }
        }
    }
};

#pragma constants _backends.cuda.device SEARCH_WARPS

// The next tile's place in the list, or -1 when there is none or this launch has done enough.
__device__ inline int64 next_turn(const Groups& groups) {
    int64 turn = -1, *counters = groups.tally + 2 * groups.count;
    if (threadIdx.x == 0 && *static_cast<volatile int64*>(counters + 1) <= groups.launch_steps)
        turn = atomicAdd(reinterpret_cast<uint64*>(counters), 1ULL);
    turn = __shfl_sync(ALL_LANES, turn, 0);
    return turn < groups.ends[groups.count - 1] ? turn : -1;
}

__device__ inline int64 group_of(const Groups& groups, int64 turn) {
    int64 low = 0, high = groups.count - 1;
    while (low < high) {
        const int64 middle = (low + high) / 2;
        if (groups.ends[middle] > turn)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(WARP, SEARCH_WARPS)
    search(Tables<T> weights, Tables<T> signal, const T* maxima, int64 maxima_stride, Geometry geometry,
           Rules rules, Groups groups, Outputs<T> out) {
    __shared__ TileState state;
    const int64 turn = next_turn(groups);
    if (turn < 0) return;
    const int64 group = group_of(groups, turn), number = groups.tiles[turn];
    const int64 item = number / out.tiles, rank = geometry.rank;
    Walk<T, PLUS, KEYS> walk(weights.of_item(item, rank), signal.of_item(item, rank), geometry,
                             rules.of_item(item, rank), state);
    int64 out_at[HALVES], *tally = groups.tally + 2 * group;
    walk.place(number - item * out.tiles, out_at);
    EACH(h) {
        out_at[h] += item * out.size;
        walk.best[h] = {Semiring<T, PLUS>::nothing(), NO_KEY};
        if (walk.valid[h]) walk.best[h] = {out.values[out_at[h]], KEYS ? out.keys[out_at[h]] : 0};
    }
    const double ceiling = out.ceilings ? out.ceilings[number] : infinity();
    walk.descend(maxima + item * maxima_stride - signal.upper, ceiling, tally, groups.allowances[group]);
    walk.report(tally);
    EACH(h) {
        if (walk.valid[h]) out.values[out_at[h]] = walk.best[h].value;
        if (walk.valid[h] && KEYS) out.keys[out_at[h]] = walk.best[h].key;
    }
    if (threadIdx.x) return;
    add_to(tally + TESTS, walk.tests);
    add_to(groups.tally + 2 * groups.count + 1, walk.steps);
}
