// Counts what a launch executes and touches. Only kernels that were translated for a profile call this.
#include <stdlib.h>
#include <string.h>

enum { SECTOR_SHIFT = 5, LEAST_SLOTS = 1 << 10 };

// What one visit of a site costs a thread. See sites.py.
typedef struct {
    u32 instructions, issues, float64_issues;
} Site;

// As in profiling.py.
typedef struct {
    u64 instructions, longest, sectors, block_sectors, issues, float64_issues;
} Counts;

// Of hashes, with open addressing.
typedef struct {
    u64 *slots, capacity, size;
} Set;

static const Site* sites;
static u32 site_count, *visits;
static Counts* counts;
static Set requested, cached;
static const char *stack_top, *shared_end;

static u64 mixed(u64 x) {
    x = (x ^ x >> 32) * 0x9e3779b97f4a7c15ULL;
    x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9ULL;
    return x ^ x >> 32;
}

static void reset(Set* set, u64 capacity) {
    free(set->slots);
    *set = (Set){calloc(capacity, sizeof(u64)), capacity, 0};
}

// Whether the hash is new.
static int add(Set* set, u64 hash) {
    if (2 * set->size > set->capacity) {
        Set old = *set;
        set->slots = 0, reset(set, 4 * old.capacity);
        for (u64 k = 0; k < old.capacity; ++k)
            if (old.slots[k]) add(set, old.slots[k]);
        free(old.slots);
    }
    u64 k = hash >> 1 & (set->capacity - 1);
    for (hash |= 1; set->slots[k]; k = (k + 1) & (set->capacity - 1))
        if (set->slots[k] == hash) return 0;
    set->slots[k] = hash, ++set->size;
    return 1;
}

// The lanes' nth visits of a site make one request, which touches each of its sectors once.
void vgpu_touch(u32 site, int direction, const void* pointer) {
    const char* address = pointer;
    const int is_shared = vgpu.shared <= address && address < shared_end;
    const int is_local = (const char*)__builtin_frame_address(0) <= address && address < stack_top;
    if (is_shared || is_local) return;
    const u64 sector = mixed((u64)address >> SECTOR_SHIFT);
    const u64 request = (u64)vgpu.visits[site]++ << 32 | site << 8 | vgpu.warpid;
    if (!add(&requested, mixed(sector ^ mixed(request + 1)))) return;
    ++counts->sectors;
    counts->block_sectors += add(&cached, mixed(sector + direction));
}

// The next launch adds to `totals`.
void vgpu_count(const Site* table, u32 count, Counts* totals) {
    sites = table, site_count = count, counts = totals;
}

static void start_block(u32 threads, size_t shared_bytes) {
    visits = calloc((size_t)threads * site_count, sizeof(u32));
    reset(&requested, LEAST_SLOTS), reset(&cached, LEAST_SLOTS);
    shared_end = vgpu.shared + shared_bytes;
}

// A warp issues a site's instructions as often as the lane that goes there most.
static void finish_block(u32 threads) {
    for (u32 thread = 0; thread < threads; ++thread) {
        u64 executed = 0;
        for (u32 site = 0; site < site_count; ++site)
            executed += (u64)visits[thread * site_count + site] * sites[site].instructions;
        counts->instructions += executed;
        if (executed > counts->longest) counts->longest = executed;
    }
    for (u32 first = 0; first < threads; first += 32)
        for (u32 site = 0; site < site_count; ++site) {
            u64 most = 0;
            for (u32 thread = first; thread < first + 32 && thread < threads; ++thread)
                if (visits[thread * site_count + site] > most) most = visits[thread * site_count + site];
            counts->issues += most * sites[site].issues;
            counts->float64_issues += most * sites[site].float64_issues;
        }
    free(visits);
}
