// A sum of terms that are logarithms.

// `lanes` threads, 1 or a warp, share the terms. Those beyond `cutoff` below the greatest are left out.
template <typename Term>
__device__ inline double log_sum(int64 first, int64 stop, int lanes, double cutoff, Term term) {
    first += threadIdx.x & (lanes - 1);
    double top = -infinity(), sum = 0;
    for (int64 k = first; k < stop; k += lanes) top = larger(top, term(k));
    if (lanes > 1) top = warp_greatest(top);
    if (fabs(top) == infinity()) return top;
    for (int64 k = first; k < stop; k += lanes) {
        const double depth = term(k) - top;
        if (depth > -cutoff) sum += exp(depth);
    }
    return top + log(lanes > 1 ? warp_total(sum) : sum);
}
