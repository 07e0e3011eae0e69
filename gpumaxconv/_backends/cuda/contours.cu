// The elementwise stages of the p-norm methods. See ../contours.py, which explains the constants.

#include "common.cuh"

constexpr int MAX_ORDER = 8;
constexpr double STABLE_MARGIN = 256.0, PIVOT_MARGIN = 2.0, LEAST_LOG_POWER = -200.0;
constexpr double POWER_ERROR = 256 * 2.220446049250313e-16;
constexpr unsigned char PENDING = 0, FRESH = 1, DONE = 2;

__device__ inline int64 thread_number() { return int64(blockIdx.x) * blockDim.x + threadIdx.x; }

// A rung's sums at one output, counted down from its top exponent.
struct Sums {
    const double *sums, *noise;
    uint64 slots;  // Four bits each, the top exponent's first.
    int64 items, outputs, item, output;

    __device__ int64 row(int below) const { return int64(slots >> (4 * below) & 15) * items + item; }
    __device__ double value(int below) const { return sums[row(below) * outputs + output]; }
    __device__ double error(int below) const { return noise[row(below)] + POWER_ERROR * fabs(value(below)); }

    // Even a sum that is lost in the noise bounds its largest term.
    __device__ double ceiling(int below, double exponent) const {
        return log(larger(value(below), 0.0) + error(below)) / exponent;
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

// A thread takes every `parts`-th output of one item.
__global__ void project(const double* sums, const double* noise, uint64 slots, double exponent,
                        double spacing, unsigned char* state, double* estimates, double* upper, bool bounds,
                        int64 items, int64 outputs, int order, const float* pairs, int64 parts, double* ends,
                        int64* places, double* pending) {
    const int64 number = thread_number();
    Sums at = {sums, noise, slots, items, outputs, number / parts, number % parts};
    if (at.item >= items) return;
    Best<double, true> least = {-infinity(), -1}, greatest = least;
    double waiting = 0;
    for (; at.output < outputs; at.output += parts) {
        const int64 own = at.item * outputs + at.output;
        if (state[own] != PENDING) continue;
        const double top = at.value(0);
        if (top < STABLE_MARGIN * noise[at.row(0)]) {
            waiting += pairs[at.output];
            if (bounds)
                upper[own] =
                    fmin(upper[own], fmin(at.ceiling(0, exponent), at.ceiling(1, exponent - spacing)));
            continue;
        }
        double root = 0;
        for (int tried = order; tried >= 2 && !(root > 0); --tried)
            root = tried > 2 ? general_root(at, tried) : quadratic_root(at);
        const double estimate =
            order ? log(larger(root, top / larger(at.value(1), top))) / spacing : log(top) / exponent;
        state[own] = FRESH, estimates[own] = estimate;
        least.absorb(-estimate, at.output), greatest.absorb(estimate, at.output);
    }
    ends[2 * number] = -least.value, ends[2 * number + 1] = -greatest.value;
    places[2 * number] = least.key, places[2 * number + 1] = greatest.key;
    pending[number] = waiting;
}

__global__ void settle(const double* sums, const double* noise, uint64 slots, double exponent, double spacing,
                       unsigned char* state, double* estimates, double* upper, bool bounds, int64 items,
                       int64 outputs, const double* lines) {
    const int64 own = thread_number();
    if (own >= items * outputs || state[own] != FRESH) return;
    const Sums at = {sums, noise, slots, items, outputs, own / outputs, own % outputs};
    const double low =
        log((at.value(0) - at.error(0)) / larger(at.value(1) + at.error(1), at.value(0))) / spacing;
    const double high = at.ceiling(0, exponent);
    state[own] = DONE;
    if (bounds) {
        estimates[own] = low, upper[own] = fmin(upper[own], fmin(high, at.ceiling(1, exponent - spacing)));
        return;
    }
    const double *line = lines + 4 * at.item, scale = line[3];
    const double corrected = line[1] + line[2] * (exp(scale * estimates[own]) - line[0]);
    estimates[own] = smaller(larger(corrected > 0 ? log(corrected) / scale : low, low), high);
}
