/* Periodic releases, the report, and what a task does to its thread. It passes with and without the
 * right to SCHED_FIFO, and says which it had. */
#define _GNU_SOURCE
#include <sched.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "check.h"

static const uint64_t MS = 1000000, SECOND = 1000000000;
static bool permitted;
static _Thread_local left_rs_task_options options;
static left_rs_task *task;

static uint64_t now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (uint64_t)t.tv_sec * SECOND + (uint64_t)t.tv_nsec;
}

static void make_task(void) { OK(left_rs_task_new("test", &options, &task)); }

static left_rs_report report(void) {
    left_rs_report out;
    OK(left_rs_task_report(task, &out, sizeof out));
    return out;
}

static left_rs_timing next_job(void) {
    left_rs_timing out;
    OK(left_rs_job_begin_next(task));
    OK(left_rs_job_timing(task, &out, sizeof out));
    return out;
}

static void releases_are_on_the_monotonic_clock(void) {
    const uint64_t release = now() - 2 * SECOND;
    make_task();
    OK(left_rs_job_begin_at(task, release));
    OK(left_rs_job_end(task));
    CHECK(report().worst_latency_ns > SECOND && report().worst_latency_ns < now() - release + SECOND);
}

/* Catching up leaves nothing out, so these releases are the same however late the jobs run. */
static void a_job_moves_the_next_release(void) {
    const uint64_t start = options.start_ns = now() - SECOND;
    options.period_ns = MS;
    options.overrun = LEFT_RS_OVERRUN_CATCH_UP;
    make_task();
    unsigned long calls = allocator_calls;

    left_rs_timing job = next_job();
    CHECK(job.release_ns == start && job.deadline_ns == start + MS && job.latency_ns > 900 * MS);
    OK(left_rs_job_end(task));
    CHECK(next_job().release_ns == start + MS);
    OK(left_rs_job_shift_next_release(task, -300));
    OK(left_rs_job_shift_next_release(task, 100));
    OK(left_rs_job_end(task));
    CHECK(next_job().release_ns == start + 2 * MS - 200);
    GIVES(INVALID_ARGUMENT, left_rs_job_set_period(task, 0)), SAYS("period");
    OK(left_rs_job_set_period(task, 5 * MS));
    OK(left_rs_job_end(task));
    job = next_job();
    CHECK(job.release_ns == start + 7 * MS - 200 && job.period_ns == 5 * MS);
    OK(left_rs_job_end(task));
    CHECK(report().overruns == 3 && report().skipped_releases == 0 && report().deadline_misses == 4);

    GIVES(NO_JOB, left_rs_job_shift_next_release(task, 1));
    OK(left_rs_job_begin(task));
    GIVES(INVALID_ARGUMENT, left_rs_job_shift_next_release(task, 1)), SAYS("periodically");
    OK(left_rs_job_end(task));
    CHECK(allocator_calls == calls);
}

static void an_overrun_skips_releases_and_keeps_the_grid(void) {
    options.period_ns = 2 * MS;
    make_task();
    const left_rs_timing first = next_job();
    nanosleep(&(struct timespec){.tv_nsec = 7000000}, NULL);
    OK(left_rs_job_end(task));
    const left_rs_timing second = next_job();
    OK(left_rs_job_end(task));
    CHECK(second.skipped_releases >= 3 && now() + MS / 10 >= second.release_ns);
    CHECK(second.release_ns == first.release_ns + (second.skipped_releases + 1) * 2 * MS);
    CHECK(report().overruns >= 1);
    CHECK(report().skipped_releases == first.skipped_releases + second.skipped_releases);
}

static void the_window_restarts(void) {
    make_task();
    for (uint64_t n = 1; n <= 10; n++) {
        OK(left_rs_job_begin_at(task, now() - (n <= 8 ? 0 : n == 9 ? 3 : 6) * SECOND));
        OK(left_rs_job_end(task));
    }
    left_rs_report r = report();
    CHECK(r.window_jobs == 10 && r.latency.p50_ns < r.latency.p90_ns);
    CHECK(r.latency.p90_ns > 2 * SECOND && r.latency.p90_ns < r.latency.p99_ns);
    CHECK(r.response.p999_ns > 5 * SECOND && r.response.max_ns == r.worst_response_ns);
    OK(left_rs_task_restart_window(task));
    r = report();
    CHECK(r.jobs == 10 && r.window_jobs == 0 && r.response.max_ns == 0);
}

static void untimed_jobs_are_only_counted(void) {
    options.untimed_jobs = true;
    make_task();
    OK(left_rs_job_begin_at(task, now() - SECOND));
    OK(left_rs_job_end(task));
    CHECK(report().jobs == 1 && report().worst_response_ns == 0 && report().window_jobs == 0);
}

static long threads(void) {
    struct stat folder;
    CHECK(stat("/proc/self/task", &folder) == 0);
    return (long)folder.st_nlink;
}

static void a_task_starts_a_lender_unless_told_not_to(void) {
    left_rs_task *alone;
    const long before = threads();
    options.lender = LEFT_RS_LENDER_OFF;
    OK(left_rs_task_new("alone", &options, &alone));
    /* The last test's threads may still be on their way out. */
    CHECK(threads() <= before);
    OK(left_rs_task_free(alone));
    options.lender = LEFT_RS_LENDER_DEFAULT;
    make_task();
    /* The count has two links more than there are threads: the main one, this one and the lender. */
    CHECK(threads() >= 2 + 3 && report().direct_loans == 0);
}

static void refused(const char *cause) {
    GIVES(INVALID_ARGUMENT, left_rs_task_new("test", &options, &task)), SAYS(cause);
    OK(left_rs_task_options_init(&options, sizeof options));
}

static void bad_settings_name_their_cause(void) {
    options.overrun = 2;
    refused("overrun");
    options.lender = 3;
    refused("lender");
    options.untimed_jobs = options.deadline_ns = 1;
    refused("deadline");
    options.retry = LEFT_RS_RETRY_YIELD;
    options.boost = 9;
    refused("yield");
    options.retry = LEFT_RS_RETRY_YIELD;
    make_task();
    GIVES(INVALID_ARGUMENT, left_rs_job_begin_next(task)), SAYS("no period");
    GIVES(NO_JOB, left_rs_job_end(task));
}

static void ask_for_real_time(void) {
    options.cpu = sched_getcpu();
    options.priority = 1;
}

static void best_effort_is_never_silent(void) {
    ask_for_real_time();
    make_task();
    if (permitted) {
        OK(left_rs_task_attach(task));
        CHECK(report().real_time);
        return;
    }
    GIVES(NOT_PERMITTED, left_rs_task_attach(task)), SAYS("best-effort");
    unsigned long calls = allocator_calls;
    GIVES(NO_JOB, left_rs_job_end(task));
    GIVES(NOT_PERMITTED, left_rs_job_begin(task)), SAYS("best-effort");
    CHECK(allocator_calls == calls); /* A callback may meet this refusal in every cycle. */
}

static void *detach_elsewhere(void *unused) {
    GIVES(INVALID_ARGUMENT, left_rs_task_detach(task)), SAYS("thread");
    return unused;
}

static void a_task_falls_back_and_detaches(void) {
    cpu_set_t before, after;
    CHECK(sched_getaffinity(0, sizeof before, &before) == 0);
    CHECK(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}) == 0);
    ask_for_real_time();
    options.best_effort_if_refused = true;
    make_task();
    OK(left_rs_task_detach(task));

    for (int cycle = 0; cycle < 2; cycle++) {
        OK(left_rs_job_begin(task));
        GIVES(JOB_OPEN, left_rs_task_detach(task));
        OK(left_rs_job_end(task));
        on_a_thread(detach_elsewhere);
        CHECK(report().real_time == permitted);
        CHECK((sched_getscheduler(0) & ~SCHED_RESET_ON_FORK) == (permitted ? SCHED_FIFO : SCHED_BATCH));

        OK(left_rs_task_detach(task));
        CHECK(sched_getaffinity(0, sizeof after, &after) == 0 && CPU_EQUAL(&before, &after));
        CHECK(sched_getscheduler(0) == SCHED_BATCH && !report().real_time);
    }
}

/* A limit this long keeps no CPU out of any idle state. */
static void the_latency_limit_needs_its_device(void) {
    left_rs_cpu_latency *limit;
    if (access("/dev/cpu_dma_latency", W_OK) == 0)
        OK(left_rs_cpu_latency_new(UINT64_MAX, &limit));
    else
        GIVES(SYSTEM, left_rs_cpu_latency_new(UINT64_MAX, &limit)), SAYS("/dev/cpu_dma_latency");
    OK(left_rs_cpu_latency_free(limit));
}

static void (*test)(void);

static void *run_test(void *unused) {
    OK(left_rs_task_options_init(&options, sizeof options));
    task = NULL;
    test();
    if (task) OK(left_rs_task_detach(task));
    OK(left_rs_task_free(task));
    return unused;
}

int main(void) {
    void (*const tests[])(void) = {
        releases_are_on_the_monotonic_clock,
        a_job_moves_the_next_release,
        an_overrun_skips_releases_and_keeps_the_grid,
        the_window_restarts,
        untimed_jobs_are_only_counted,
        a_task_starts_a_lender_unless_told_not_to,
        bad_settings_name_their_cause,
        best_effort_is_never_silent,
        a_task_falls_back_and_detaches,
        the_latency_limit_needs_its_device,
    };
    const size_t count = sizeof tests / sizeof *tests;
    permitted = left_rs_check_priority(1) == LEFT_RS_OK;
    for (size_t i = 0; i < count; i++) {
        test = tests[i];
        on_a_thread(run_test);
    }
    printf("%zu tests passed, %s real-time rights\n", count, permitted ? "with" : "without");
    return 0;
}
