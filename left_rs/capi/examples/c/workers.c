/* Two pthreads, adopted as tasks, add to a private, a local and a global tally under injected
 * faults, while the main thread reads. It fails unless every sum is exact. */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <left_rs.h>
#include <pthread.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { WORKERS = 2, JOBS = 200, FAULT_EVERY = 10, PRIORITY = 50, PERIOD_NS = 1000000 };

typedef struct {
    uint64_t count, sum;
} tally;

typedef struct {
    uint64_t amount;
    bool fault;
} addition;

typedef struct {
    pthread_t thread;
    left_rs_task *task;
    left_rs_checkpoint *own;
    left_rs_local *local;
    left_rs_handle *global;
    left_rs_report report;
} worker;

static void must(left_rs_status status) {
    if (status != LEFT_RS_OK) {
        fprintf(stderr, "error %d: %s\n", (int)status, left_rs_last_error());
        exit(EXIT_FAILURE);
    }
}

static bool add(void *state, void *context) {
    tally *t = state;
    addition *a = context;
    t->count += 1;
    t->sum += a->amount;
    if (a->fault) { /* Transient: the next run is clean. */
        t->sum ^= UINT64_C(1) << 40;
        a->fault = false;
    }
    return true;
}

static bool added(const void *before, const void *after, void *context) {
    const tally *b = before, *t = after;
    const addition *a = context;
    return t->count == b->count + 1 && t->sum == b->sum + a->amount;
}

static void *work(void *argument) {
    worker *w = argument;
    for (uint64_t n = 1; n <= JOBS; n++) {
        bool fault = n % FAULT_EVERY == 0;
        must(left_rs_job_begin_next(w->task));
        must(left_rs_checkpoint_run(w->own, w->task, add, added, &(addition){n, fault}));
        must(left_rs_local_update(w->local, w->task, add, added, &(addition){n, fault}));
        must(left_rs_handle_update(w->global, w->task, add, added, &(addition){n, fault}));
        must(left_rs_job_end(w->task));
    }
    must(left_rs_task_report(w->task, &w->report, sizeof w->report));
    must(left_rs_task_detach(w->task));
    return NULL;
}

static void warn(const left_rs_check *check, void *context) {
    (void)context;
    if (check->level != LEFT_RS_CHECK_OK)
        printf("%s: %s\n", check->name, check->detail);
}

static bool exact(tally t, uint64_t workers) {
    return t.count == workers * JOBS && t.sum == workers * JOBS * (JOBS + 1) / 2;
}

int main(void) {
    must(left_rs_preflight(warn, NULL));
    left_rs_status right = left_rs_check_priority(PRIORITY + WORKERS);
    bool best_effort = right == LEFT_RS_NOT_PERMITTED;
    if (best_effort)
        printf("running best-effort, with no time bound: %s\n", left_rs_last_error());
    else
        must(right);
    int32_t cpus[WORKERS];
    size_t cpu_count;
    must(left_rs_usable_cpus(cpus, WORKERS, &cpu_count));

    const tally zero = {0, 0};
    left_rs_global *total;
    left_rs_reader *reader;
    must(left_rs_global_new(&zero, sizeof zero, alignof(tally), NULL, &total));
    must(left_rs_reader_new(total, &reader));

    worker workers[WORKERS];
    for (size_t i = 0; i < WORKERS; i++) {
        worker *w = &workers[i];
        left_rs_task_options options;
        must(left_rs_task_options_init(&options, sizeof options));
        options.cpu = cpus[i < cpu_count ? i : 0];
        options.priority = PRIORITY + (int32_t)i;
        options.best_effort_if_refused = true;
        options.period_ns = PERIOD_NS;
        options.fault_budget = 3;
        must(left_rs_task_new("worker", &options, &w->task));
        must(left_rs_checkpoint_new(&zero, sizeof zero, alignof(tally), &w->own));
        must(left_rs_local_new(&zero, sizeof zero, alignof(tally), options.cpu, options.priority,
                               &w->local));
        must(left_rs_handle_new(total, &w->global));
        if (pthread_create(&w->thread, NULL, work, w) != 0) {
            fputs("could not start a thread\n", stderr);
            return EXIT_FAILURE;
        }
    }

    bool good = true;
    tally seen;
    uint64_t commit;
    for (int i = 0; i < JOBS; i++) {
        must(left_rs_reader_copy(reader, &seen, sizeof seen, &commit));
        good &= seen.count == commit && seen.sum < UINT64_C(1) << 40;
        nanosleep(&(struct timespec){.tv_nsec = PERIOD_NS}, NULL);
    }

    for (worker *w = workers; w < workers + WORKERS; w++) {
        pthread_join(w->thread, NULL);
        const left_rs_report report = w->report;
        printf("%" PRIu64 " jobs, %" PRIu64 " faults rolled back, real-time: %s\n", report.jobs,
               report.faults, report.real_time ? "yes" : "no");
        /* A fault in a global run that was overtaken is not charged. */
        good &= report.faults >= 2 * JOBS / FAULT_EVERY && report.real_time == !best_effort;
        must(left_rs_checkpoint_copy(w->own, &seen, sizeof seen));
        good &= exact(seen, 1);
        must(left_rs_local_inspect(w->local, &seen, sizeof seen));
        good &= exact(seen, 1);
        must(left_rs_handle_free(w->global));
        must(left_rs_local_free(w->local));
        must(left_rs_checkpoint_free(w->own));
        must(left_rs_task_free(w->task));
    }
    must(left_rs_reader_copy(reader, &seen, sizeof seen, NULL));
    good &= exact(seen, WORKERS);
    must(left_rs_reader_free(reader));
    must(left_rs_global_free(total));
    puts(good ? "every sum is exact" : "WRONG RESULT");
    return good ? EXIT_SUCCESS : EXIT_FAILURE;
}
