// A tile of the pruned search, and the two tests of a node against it. Its twin is cpu/search/bounds.py.

constexpr int HALVES = SLOTS / WARP;
constexpr int MAX_RANK = 64;
constexpr int KEPT_LEVELS = 4;  // Deeper pyramids share rows of priorities, which only changes the order.

#define EACH(h) _Pragma("unroll") for (int h = 0; h < HALVES; ++h)

struct Geometry {
    const Axis* axes;
    const Level* levels;
    const int64 *bases, *used, *keys, *weight_offsets, *signal_offsets, *places;
    int64 rank, root;

    __device__ const Level& level(int number, int axis) const { return levels[number * int(rank) + axis]; }
    __device__ int64 place(int level, int axis, int slot) const {
        return places[(level * int(rank) + axis) * SLOTS + slot];
    }
};

struct Rules {
    const double *limits, *tilt;
    double atol, rtol, tiny, largest;

    __device__ Rules of_item(int64 item, int64 rank) const {
        return {limits + item * LIMITS, tilt + item * (rank + 1), atol, rtol, tiny, largest};
    }
};

// The tile along one axis, the current node's position, and the slope of the tile's floor.
struct Spot {
    int64 corner, position;
    double reach, slope;
};

struct TileState {
    Spot spots[MAX_RANK];
    double priorities[KEPT_LEVELS][SLOTS];
};

// Where a node's children start in the weights' table and in the signal's, and its corner's key.
struct Children {
    int64 weight_at, signal_at, key;
    int slots_at;
};

__device__ inline uint64 ballot(const bool (&votes)[HALVES]) {
    return __ballot_sync(ALL_LANES, votes[0]) | uint64(__ballot_sync(ALL_LANES, votes[1])) << WARP;
}

template <typename T> __device__ inline T greatest_value() { return T(infinity()); }
template <> __device__ inline int64 greatest_value() { return INT64_GREATEST; }

template <typename T, bool PLUS, bool KEYS> struct Tile {
    const Tables<T> weights, signal;  // These and the rules are one item's.
    const Geometry& geometry;
    const Rules rules;
    TileState& state;
    Best<T, KEYS> best[HALVES];
    bool valid[HALVES];
    // What a pair has to beat: the least value, raised by the tolerance, and the greatest key there; the
    // greatest key anywhere; and at the tile's centre, a plane that lies under the scores.
    T worst;
    int64 worst_key, top_key;
    double floor;

    __device__ Tile(const Tables<T>& weights, const Tables<T>& signal, const Geometry& geometry,
                    const Rules& rules, TileState& state)
        : weights(weights), signal(signal), geometry(geometry), rules(rules), state(state) {}

    __device__ static int slot(int half) { return half * WARP + threadIdx.x; }

    __device__ T target(int half) const {
        const T value = best[half].value;
        if (rules.atol + rules.rtol == 0 || !(value > Semiring<T, PLUS>::nothing())) return value;
        const T gain = T(rules.atol) + T(rules.rtol) * (value < 0 ? -value : value);
        return gain >= T(rules.tiny) ? value + gain : value;
    }

    __device__ void raise_bar() {
        worst = greatest_value<T>(), worst_key = top_key = INT64_LEAST;
        EACH(h) if (valid[h]) worst = smaller(worst, target(h));
        worst = warp_least(worst);
        if (!KEYS) return;
        EACH(h) {
            if (valid[h]) top_key = larger(top_key, best[h].key);
            if (valid[h] && best[h].value == worst && worst > Semiring<T, PLUS>::nothing())
                worst_key = larger(worst_key, best[h].key);
        }
        worst_key = warp_greatest(worst_key), top_key = warp_greatest(top_key);
    }

    // What a pair must score at this slot's output, with the slope and the slack taken out.
    __device__ double score(int half) const {
        const double stepped = double(best[half].value) + (KEYS ? 0 : rules.limits[QUANTUM]);
        double wanted = smaller(larger(double(target(half)), stepped), rules.largest);
        if (!PLUS) wanted = log(larger(wanted - (KEYS ? rules.tiny : 0), 0.0));
        for (int axis = 0; axis < geometry.rank; ++axis)
            wanted -= rules.tilt[axis] * (geometry.axes[axis].start + state.spots[axis].corner +
                                          geometry.place(1, axis, slot(half)));
        return valid[half] ? wanted - (rules.tilt[geometry.rank] + rules.limits[SLACK]) : infinity();
    }

    __device__ void set_slope(int axis, double slope) {
        if (threadIdx.x == 0) state.spots[axis].slope = slope;
    }

    // Returns whether the tile is final, because it is above the ceiling of all unseen pairs.
    __device__ bool fit_floor(double ceiling) {
        double scores[HALVES], excess[HALVES];
        EACH(h) scores[h] = score(h);
        const double flat = warp_least(smaller(scores[0], scores[1]));
        if (flat >= ceiling) return true;
        floor = flat > -infinity() ? flat : -infinity();
        bool is_sloped = floor > -infinity();
        if (is_sloped) {
            const int count = __popcll(ballot(valid));
            EACH(h) excess[h] = valid[h] ? scores[h] - flat : 0;
            for (int axis = 0; axis < geometry.rank; ++axis) {
                const double reach = state.spots[axis].reach;
                double distance[HALVES], slope = 0;
                EACH(h) distance[h] = geometry.place(1, axis, slot(h)) - reach;
                if (reach > 0)
                    slope = warp_total(excess[0] * distance[0] + excess[1] * distance[1]) * 3 /
                            (count * reach * (reach + 1));
                if (!(fabs(slope) * reach <= rules.limits[MAGNITUDE])) slope = 0;
                EACH(h) scores[h] -= slope * distance[h];
                set_slope(axis, slope);
            }
            const double sloped = warp_least(smaller(scores[0], scores[1]));
            is_sloped = (sloped - flat) * count > SLOPE_GAIN * warp_total(excess[0] + excess[1]);
            if (is_sloped) floor = sloped;
        }
        for (int axis = 0; axis < geometry.rank && !is_sloped; ++axis) set_slope(axis, 0);
        __syncwarp();
        return false;
    }

    // Of this level's current node.
    __device__ Children children_of(int level) const {
        Children children = {geometry.bases[2 * level - 2], geometry.bases[2 * level - 1], 0, level * SLOTS};
        for (int axis = 0; axis < geometry.rank; ++axis) {
            const Level& below = geometry.level(level - 1, axis);
            const int64 child = state.spots[axis].position * geometry.level(level, axis).fan;
            children.weight_at += child * below.stride[WEIGHT_SIDE];
            children.signal_at += (child + (state.spots[axis].corner >> (__ffsll(below.width) - 1))) *
                                  below.stride[SIGNAL_SIDE];
            children.key -= child * below.width * geometry.axes[axis].weight_key;
        }
        return children;
    }

    __device__ bool top_beats(const T* partners, const Children& children, int child) const {
        const int at = children.slots_at + child;
        if (!geometry.used[at]) return false;
        const T top = Semiring<T, PLUS>::pair(weights.top[children.weight_at + geometry.weight_offsets[at]],
                                              partners[children.signal_at + geometry.signal_offsets[at]]);
        return top > worst || (KEYS && top == worst && children.key + geometry.keys[at] < worst_key);
    }

    // With keys, the floor leaves out the quantum. Only a child that can win no tie has to gain it.
    __device__ bool falls_short(double plane, const Children& children, int child) const {
        const bool loses_ties = KEYS && children.key + geometry.keys[children.slots_at + child] >= top_key;
        return (loses_ties ? plane - rules.limits[QUANTUM] : plane) < floor;
    }

    // The most that a child's pairs can score at the tile's centre, seen along the floor.
    __device__ double child_plane(const Children& children, int level, int child) const {
        const int64 node = children.weight_at + geometry.weight_offsets[children.slots_at + child],
                    window = children.signal_at + geometry.signal_offsets[children.slots_at + child];
        double bound = weights.height[node] + signal.height[window];
        for (int axis = 0; axis < geometry.rank; ++axis) {
            const Spot& spot = state.spots[axis];
            const int64 width = geometry.level(level - 1, axis).width;
            const double slope = signal.slopes[axis * signal.upper + window], reach = (width - 1) / 2.0;
            bound += fabs(weights.slopes[axis * weights.upper + node] + slope) * reach +
                     slope * ((spot.corner & (width - 1)) + spot.reach - reach) +
                     fabs(slope - spot.slope) * spot.reach;
        }
        return bound;
    }

    // The same for a leaf's entry. They all share the leaf's window.
    __device__ double entry_plane(const Children& children, int64 window, int entry) const {
        double bound = weights.height[children.weight_at + geometry.weight_offsets[SLOTS + entry]] +
                       signal.height[window];
        for (int axis = 0; axis < geometry.rank; ++axis) {
            const Spot& spot = state.spots[axis];
            const double slope = signal.slopes[axis * signal.upper + window];
            const int64 place = geometry.place(1, axis, entry) - (geometry.level(1, axis).width - 1);
            bound += slope * (place + spot.reach) + fabs(slope - spot.slope) * spot.reach;
        }
        return bound;
    }
};
