// The tables of the pruned search. See ../pyramid.py.

constexpr int SLOTS = 64;
constexpr int WEIGHT_SIDE = 0, SIGNAL_SIDE = 1;
constexpr int ENTRY_STEPS = 2, LEAF_STEPS = 32, NODE_STEPS = 60, FLOOR_STEPS = 90;
constexpr int STALE_STEPS = 500;  // Work between two fits of a tile's floor.
constexpr int STEPS = 0, TESTS = 1;
constexpr int SLACK = 0, MAGNITUDE = 1, QUANTUM = 2;
constexpr double SLOPE_GAIN = 0.25;

// One axis of one level. The arrays are indexed by side.
struct Level {
    int64 fan, width, first[2], extent[2], stride[2];
};
