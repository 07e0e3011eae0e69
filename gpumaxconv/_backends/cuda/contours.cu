// The elementwise stages of the p-norm methods. See ../tables/contours.py, which explains the constants.

#include "common.cuh"

#pragma constants _core.options MAX_ORDER
#pragma constants _backends.tables.contours STABLE_MARGIN PIVOT_MARGIN LEAST_LOG_POWER
#pragma constants _backends.tables.contours POWER_ERROR
#pragma constants _backends.tables.contours PENDING DONE FRESH

__device__ inline int64 thread_number() { return int64(blockIdx.x) * blockDim.x + threadIdx.x; }

struct Ladder {
    int64 count, items, outputs;  // `count` is of an exponent's sums.
    double exponent, spacing;
};

// An exponent's sums at one output, counted down from its top exponent.
struct Sums {
    const double *sums, *noise;
    const int64* slots;
    Ladder ladder;
    int64 halvings, item, output;

    __device__ double exponent() const { return ladder.exponent / double(1LL << halvings); }
    __device__ double spacing() const { return ladder.spacing / double(1LL << halvings); }
    __device__ int64 row(int below) const {
        return slots[(halvings + 1) * ladder.count - 1 - below] * ladder.items + item;
    }
    __device__ bool is_stable() const { return value(0) >= STABLE_MARGIN * noise[row(0)]; }
    __device__ double value(int below) const { return sums[row(below) * ladder.outputs + output]; }
    __device__ double error(int below) const { return noise[row(below)] + POWER_ERROR * fabs(value(below)); }

    // Even a sum that is lost in the noise bounds its largest term.
    __device__ double ceiling(int below) const {
        return log(larger(value(below), 0.0) + error(below)) / (exponent() - below * spacing());
    }
};

// The larger of the two values that reproduce four sums, or 0 where noise makes that unsafe.
__device__ double quadratic_root(const Sums& at) {
    const double s0 = at.value(3), s1 = at.value(2), s2 = at.value(1), s3 = at.value(0);
    const double gamma2 = s0 * s2 - s1 * s1, gamma1 = s1 * s2 - s0 * s3, gamma0 = s1 * s3 - s2 * s2;
    const double noise2 = s0 * at.error(1) + s2 * at.error(3) + 2 * s1 * at.error(2);
    const double noise0 = s1 * at.error(0) + s3 * at.error(2) + 2 * s2 * at.error(1);
    const double discriminant = gamma1 * gamma1 - 4 * gamma2 * gamma0;
    if (gamma2 > PIVOT_MARGIN * noise2 && gamma0 > PIVOT_MARGIN * noise0 && discriminant >= 0)
        return (sqrt(discriminant) - gamma1) / (2 * gamma2);
    return 0;
}

// The same for any order, by the recurrence of the polynomials that are orthogonal under the sums.
__device__ double general_root(const Sums& at, int order) {
    double current[MAX_ORDER + 1] = {1}, previous[MAX_ORDER + 1] = {0}, last_norm = 1, root = 0;
    for (int degree = 0; degree < order; ++degree) {
        double norm = 0, moment = 0, norm_noise = 0, moment_noise = 0;
        for (int i = 0; i <= degree; ++i) {
            for (int j = 0; j <= degree; ++j) {
                const double weight = current[i] * current[j];
                const int below = 2 * order - 1 - i - j;
                norm += weight * at.value(below), moment += weight * at.value(below - 1);
                norm_noise += fabs(weight) * at.error(below),
                    moment_noise += fabs(weight) * at.error(below - 1);
            }
        }
        if (!(norm > PIVOT_MARGIN * norm_noise && moment > PIVOT_MARGIN * moment_noise)) return 0;
        for (int i = degree + 1; i >= 0; --i) {
            const double following =
                (i ? current[i - 1] : 0) - moment / norm * current[i] - norm / last_norm * previous[i];
            previous[i] = current[i], current[i] = following;
        }
        last_norm = norm, root += moment / norm;
    }
    // The roots are positive, so Newton's method descends from their sum to the largest.
    for (int turn = 0; turn < 64; ++turn) {
        double value = 0, slope = 0;
        for (int i = order; i >= 0; --i) slope = slope * root + value, value = value * root + current[i];
        if (!(value > 1e-14 * root * slope)) break;
        root -= value / slope;
    }
    return root;
}

// A thread takes every `parts`-th entry of one row, and leaves the sum of their squares.
__global__ void powers(const double* logs, double exponent, double* out, double* squares, int64 rows,
                       int64 length, int64 parts) {
    const int64 number = thread_number(), row = number / parts;
    if (row >= rows) return;
    double sum = 0;
    for (int64 i = row * length + number % parts; i < (row + 1) * length; i += parts) {
        const double power = exp(larger(exponent * logs[i], LEAST_LOG_POWER));
        out[i] = power, sum += power * power;
    }
    squares[number] = sum;
}

// A thread takes every `parts`-th output of one item on one exponent.
__global__ void project(const double* sums, const double* noise, const int64* slots, Ladder ladder,
                        unsigned char* state, double* estimates, double* upper, bool bounds, int order,
                        const float* pairs, int64 rows, int64 parts, double* ends, int64* places,
                        double* pending) {
    const int64 number = thread_number(), row = number / parts, halvings = row / ladder.items;
    if (row >= rows) return;
    Sums at = {sums, noise, slots, ladder, 0, row % ladder.items, number % parts};
    Best<double, true> least = {-infinity(), -1}, greatest = least;
    double waiting = 0;
    for (; at.output < ladder.outputs; at.output += parts) {
        const int64 place = at.item * ladder.outputs + at.output;
        if (state[place] == DONE) continue;
        for (at.halvings = 0; at.halvings < halvings && !at.is_stable();) ++at.halvings;
        if (at.halvings < halvings) continue;
        if (!at.is_stable()) {
            waiting += pairs[at.output];
            if (bounds) upper[place] = fmin(upper[place], fmin(at.ceiling(0), at.ceiling(1)));
            continue;
        }
        double root = 0;
        for (int tried = order; tried >= 2 && !(root > 0); --tried)
            root = tried > 2 ? general_root(at, tried) : quadratic_root(at);
        const double top = at.value(0);
        const double estimate = order ? log(larger(root, top / larger(at.value(1), top))) / at.spacing()
                                      : log(top) / at.exponent();
        state[place] = FRESH + halvings, estimates[place] = estimate;
        least.absorb(-estimate, place), greatest.absorb(estimate, place);
    }
    ends[2 * number] = -least.value, ends[2 * number + 1] = -greatest.value;
    places[2 * number] = least.key, places[2 * number + 1] = greatest.key;
    pending[number] = waiting;
}

__global__ void settle(const double* sums, const double* noise, const int64* slots, Ladder ladder,
                       unsigned char* state, double* estimates, double* upper, bool bounds,
                       const double* ends, const double* exact, const bool* taken) {
    const int64 place = thread_number();
    if (place >= ladder.items * ladder.outputs || state[place] < FRESH) return;
    const Sums at = {
        sums, noise, slots, ladder, state[place] - FRESH, place / ladder.outputs, place % ladder.outputs};
    const int64 row = at.halvings * ladder.items + at.item;
    const double low =
        log((at.value(0) - at.error(0)) / larger(at.value(1) + at.error(1), at.value(0))) / at.spacing();
    const double high = at.ceiling(0);
    state[place] = taken[row] ? DONE : PENDING;
    if (bounds) {
        estimates[place] = low, upper[place] = fmin(upper[place], fmin(high, at.ceiling(1)));
        return;
    }
    const double scale = smaller(at.exponent(), 1.0);
    const double x = exp(scale * ends[2 * row]), y = exp(scale * exact[2 * row]);
    const double run = exp(-scale * ends[2 * row + 1]) - x;
    const double slope = (exp(scale * exact[2 * row + 1]) - y) / (run > 0 ? run : 1.0);
    const double corrected = y + slope * (exp(scale * estimates[place]) - x);
    estimates[place] = smaller(larger(corrected > 0 ? log(corrected) / scale : low, low), high);
}
