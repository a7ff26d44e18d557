// Measures DPDK's rte_hash as `guira bench table` measures Guira's table, on the same keys.
// Usage: rte_hash EAL_ARGUMENTS -- SLOTS LOAD SECONDS lock-free|plain
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <rte_debug.h>
#include <rte_eal.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>

enum { BATCH = RTE_HASH_LOOKUP_BULK_MAX, MOST_PROBES = 1 << 22, RUN = 1 << 16 };

static uint64_t key_of(uint64_t number) {
    const uint64_t mask = (1ULL << 60) - 1, odd[] = {0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9};
    uint64_t bits = number + 1;
    for (int round = 0; round < 2; round++) {
        bits = bits * odd[round] & mask;
        bits ^= bits >> 30;
    }
    return bits;
}

static uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ULL + time.tv_nsec;
}

// One instruction, where the general function would loop over the key's length.
static uint32_t hash_word(const void *key, uint32_t length, uint32_t seed) {
    (void)length;
    return rte_hash_crc_8byte(*(const uint64_t *)key, seed);
}

static int ascending(const void *a, const void *b) {
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

// Returns the 99.9th percentile of the time of the last `timed` inserts.
static uint64_t fill(struct rte_hash *table, size_t entries, size_t timed) {
    uint64_t *times = calloc(timed, sizeof *times);
    for (size_t number = 0; number < entries; number++) {
        uint64_t key = key_of(number), start = number + timed >= entries ? now_ns() : 0;
        if (rte_hash_add_key_data(table, &key, (void *)(uintptr_t)(uint16_t)number) != 0)
            rte_exit(1, "insert %zu of %zu failed\n", number, entries);
        if (start)
            times[number + timed - entries] = now_ns() - start;
    }
    qsort(times, timed, sizeof *times, ascending);
    uint64_t percentile = times[timed * 999 / 1000];
    free(times);
    return percentile;
}

// Millions a second, of keys drawn from the `entries` that start at number `first`.
static double lookup_rate(struct rte_hash *table, size_t first, size_t entries, double seconds,
                          uint32_t *checksum) {
    size_t count = RTE_ALIGN_CEIL(RTE_MIN(4 * entries, (size_t)MOST_PROBES), BATCH), done = 0, found = 0;
    uint64_t *probes = calloc(count, sizeof *probes);
    for (size_t draw = 0; draw < count; draw++) {
        probes[draw] = key_of(first + key_of(draw) % entries);
        *checksum = *checksum * 31 + (uint32_t)probes[draw];
    }
    uint64_t start = now_ns();
    for (size_t next = 0; now_ns() - start < seconds * 1e9; done += RUN) {
        for (int batch = 0; batch < RUN / BATCH; batch++) {
            const void *keys[BATCH];
            void *values[BATCH];
            uint64_t hits;
            for (int lane = 0; lane < BATCH; lane++)
                keys[lane] = &probes[next + lane];
            found += rte_hash_lookup_bulk_data(table, keys, BATCH, &hits, values);
            next = next + BATCH == count ? 0 : next + BATCH;
        }
    }
    double rate = done * 1e3 / (now_ns() - start);
    if (found != (first == 0 ? done : 0))
        rte_exit(1, "%zu of %zu lookups hit\n", found, done);
    free(probes);
    return rate;
}

int main(int argc, char **argv) {
    int used = rte_eal_init(argc, argv);
    if (used < 0 || argc - used != 5)
        rte_exit(2, "usage: rte_hash EAL_ARGUMENTS -- SLOTS LOAD SECONDS lock-free|plain\n");
    argv += used;
    size_t slots = atol(argv[1]), entries = slots * atof(argv[2]);
    struct rte_hash_parameters parameters = {
        .name = "peer",
        .entries = slots,
        .key_len = sizeof(uint64_t),
        .hash_func = hash_word,
        .extra_flag = strcmp(argv[4], "plain") == 0 ? 0 : RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF,
    };
    struct rte_hash *table = rte_hash_create(&parameters);
    if (table == NULL)
        rte_exit(1, "no memory for the table\n");

    uint32_t checksum = 0;
    uint64_t insert = fill(table, entries, RTE_MIN(entries, (slots + 19) / 20));
    double hits = lookup_rate(table, 0, entries, atof(argv[3]), &checksum);
    double misses = lookup_rate(table, entries, entries, atof(argv[3]), &checksum);
    printf("{\"hit_mops\": %f, \"miss_mops\": %f, \"insert_ns\": {\"p999\": %" PRIu64
           "}, \"input_checksum\": %u}\n",
           hits, misses, insert, checksum);
    return rte_eal_cleanup();
}
