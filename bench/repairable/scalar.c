/* Plain scalar RESTART for groups of exponential units with ample repair: the benchmark's baseline.
 *
 * The importance function is the largest number of failed units of one type. Each regenerative cycle gives a
 * weighted down time and a length, and the sums that a ratio's variance needs are returned.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define MOST_TYPES 16

typedef struct {
    int types, failures_to_fail;
    const int *counts, *retrials; /* retrials[k] trials begin when the importance reaches k. */
    const double *failure_rate, *repair_rate;
    uint64_t seed;
    double down_time, length, events;
} Run;

static double uniform(Run *run) {
    uint64_t z = run->seed += 0x9E3779B97F4A7C15u;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return (((z ^ (z >> 31)) >> 11) + 0.5) * 0x1p-53;
}

/* One trial from `start`, until it falls below the threshold `born` or the cycle ends. */
static void trial(Run *run, const int *start, int level, int born, double weight) {
    int failed[MOST_TYPES], types = run->types, importance = level;
    double rates[2 * MOST_TYPES];
    memcpy(failed, start, types * sizeof(int));
    for (;;) {
        double speed = 0;
        for (int i = 0; i < types; i++) {
            rates[2 * i] = speed += run->failure_rate[i] * (run->counts[i] - failed[i]);
            rates[2 * i + 1] = speed += run->repair_rate[i] * failed[i];
        }
        double span = -log(uniform(run)) / speed, u = uniform(run) * speed;
        if (importance >= run->failures_to_fail) run->down_time += weight * span;
        if (born == 0) run->length += span;
        run->events++;

        int event = 0;
        while (event < 2 * types - 1 && rates[event] < u) event++;
        failed[event / 2] += event % 2 ? -1 : 1;
        importance = 0;
        for (int i = 0; i < types; i++)
            if (failed[i] > importance) importance = failed[i];
        if (importance == 0 || importance < born) return;

        if (importance > level && importance < run->failures_to_fail) {
            weight /= run->retrials[++level];
            for (int r = 1; r < run->retrials[level]; r++) trial(run, failed, level, level, weight);
        } else if (importance < level) {
            weight *= run->retrials[level--];
        }
    }
}

void restart(int types, int failures_to_fail, const int *counts, const int *retrials, const double *failure_rate, const double *repair_rate,
             uint64_t seed, int64_t cycles, double *sums) {
    Run run = {types, failures_to_fail, counts, retrials, failure_rate, repair_rate, seed, 0, 0, 0};
    const int idle[MOST_TYPES] = {0};
    for (int64_t c = 0; c < cycles; c++) {
        run.down_time = run.length = 0;
        trial(&run, idle, 0, 0, 1.0);
        double x = run.down_time, y = run.length;
        sums[0] += x, sums[1] += y, sums[2] += x * x, sums[3] += x * y, sums[4] += y * y;
    }
    sums[5] = run.events;
}
