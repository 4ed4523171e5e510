/* What the header promises, tested from C against the installed library. It needs no privileges. */
#define _POSIX_C_SOURCE 200809L
#include <semaphore.h>
#include <unistd.h>

#include "check.h"

/* The frozen part of the ABI. */
_Static_assert(LEFT_RS_OK == 0 && LEFT_RS_DECLINED == 1 && LEFT_RS_BUDGET_EXHAUSTED == 2 &&
                   LEFT_RS_TIMED_OUT == 3 && LEFT_RS_EVICTED == 4 && LEFT_RS_NULL_ARGUMENT == 5 &&
                   LEFT_RS_INVALID_ARGUMENT == 6 && LEFT_RS_NESTED == 7 && LEFT_RS_BUSY == 8 &&
                   LEFT_RS_NO_JOB == 9 && LEFT_RS_JOB_OPEN == 10 && LEFT_RS_WRONG_CPU == 11 &&
                   LEFT_RS_ABOVE_CEILING == 12 && LEFT_RS_NOT_PERMITTED == 13 &&
                   LEFT_RS_NO_SUCH_CPU == 14 && LEFT_RS_MEMORY_LOCK_LIMIT == 15 &&
                   LEFT_RS_CAPACITY == 16 && LEFT_RS_OUT_OF_MEMORY == 17 && LEFT_RS_SYSTEM == 18 &&
                   LEFT_RS_INTERNAL == 19 && LEFT_RS_NO_SUCH_RESOURCE == 20 &&
                   LEFT_RS_INCOMPATIBLE == 21 && LEFT_RS_OTHER_OWNER == 22,
               "a code moved");
_Static_assert(offsetof(left_rs_task_options, spin_limit_ns) == 48 &&
                   offsetof(left_rs_task_options, untimed_jobs) == 88 &&
                   offsetof(left_rs_report, response.max_ns) == 168 &&
                   offsetof(left_rs_timing, skipped_releases) == 32 &&
                   offsetof(left_rs_shared_options, schema) == 40 &&
                   offsetof(left_rs_global_options, rejoin_limit) == 16 &&
                   offsetof(left_rs_report, mean_response_ns) == 64 &&
                   offsetof(left_rs_counters, worst_rounds) == 48 &&
                   offsetof(left_rs_check, level) == 24,
               "a field moved");

enum { ALIGNMENT = 4096, BUDGET = 2 };
static const long zero = 0;
static left_rs_global *global;
static left_rs_handle *handle;
static left_rs_updater *updater;
static left_rs_reader *reader;
static left_rs_local *local;
static left_rs_checkpoint *checkpoint;
static left_rs_task *task;
static sem_t inside, resume;
static bool in_shared_memory;

static void bump(void *state, void *context) {
    (void)context;
    CHECK((uintptr_t)state % ALIGNMENT == 0);
    ++*(long *)state;
}
static bool add(void *state, void *context) { return bump(state, context), true; }
static bool decline(void *state, void *context) { return bump(state, context), false; }
static void look(const void *state, void *context) { *(long *)context = *(const long *)state; }

/* Fails as many times as the context, if there is one, says. */
static bool test(const void *before, const void *after, void *context) {
    CHECK(*(const long *)after == *(const long *)before + 1);
    return !context || (*(int *)context)-- <= 0;
}

static left_rs_task *new_task(int32_t cpu, int32_t priority) {
    left_rs_task_options options;
    left_rs_task *made;
    OK(left_rs_task_options_init(&options, sizeof options));
    options.cpu = cpu;
    options.priority = priority;
    options.best_effort = true;
    options.fault_budget = BUDGET;
    OK(left_rs_task_new("test", &options, &made));
    return made;
}

/* It has a name only for a moment, so that a failed test leaves nothing behind. */
static left_rs_global *new_shared(const left_rs_global_options *limits) {
    char name[64];
    left_rs_shared_options options;
    left_rs_global *made;
    snprintf(name, sizeof name, "test.contract.%ld", (long)getpid());
    OK(left_rs_shared_options_init(&options, sizeof options));
    options.readers = 256;
    options.overrun_limit_ns = limits ? limits->overrun_limit_ns : UINT64_C(100000000000);
    if (limits) options.rejoin_limit = limits->rejoin_limit;
    OK(left_rs_shared_open_or_create(name, &zero, sizeof zero, ALIGNMENT, &options, &made));
    OK(left_rs_shared_remove(name));
    return made;
}

static void set_up(const left_rs_global_options *options) {
    if (in_shared_memory)
        global = new_shared(options);
    else
        OK(left_rs_global_new(&zero, sizeof zero, ALIGNMENT, options, &global));
    OK(left_rs_handle_new(global, &handle));
    OK(left_rs_updater_new(global, UINT64_MAX, 1, &updater));
    OK(left_rs_reader_new(global, &reader));
    OK(left_rs_local_new(&zero, sizeof zero, ALIGNMENT, 0, 50, &local));
    OK(left_rs_checkpoint_new(&zero, sizeof zero, ALIGNMENT, &checkpoint));
    task = new_task(0, 50);
}

static void tear_down(void) {
    OK(left_rs_global_free(global));
    OK(left_rs_handle_free(handle));
    OK(left_rs_updater_free(updater));
    OK(left_rs_reader_free(reader));
    OK(left_rs_local_free(local));
    OK(left_rs_checkpoint_free(checkpoint));
    OK(left_rs_task_free(task));
}

static void states_are(long in_global, long in_local, long in_checkpoint) {
    long value;
    uint64_t commit;
    OK(left_rs_reader_copy(reader, &value, sizeof value, &commit));
    CHECK(value == in_global && commit == (uint64_t)in_global);
    OK(left_rs_local_inspect(local, &value, sizeof value));
    CHECK(value == in_local);
    OK(left_rs_checkpoint_copy(checkpoint, &value, sizeof value));
    CHECK(value == in_checkpoint);
}

/* On a new thread, so that whatever a thread does once is counted too. */
static void *every_outcome(void *unused) {
    unsigned long calls = allocator_calls;
    long value;
    uint32_t left;
    left_rs_report report;
    left_rs_counters counters;
    OK(left_rs_task_attach(task));
    GIVES(NO_JOB, left_rs_handle_update(handle, task, add, test, NULL));
    GIVES(NO_JOB, left_rs_job_end(task));

    OK(left_rs_job_begin(task));
    GIVES(DECLINED, left_rs_handle_update(handle, task, decline, test, NULL));
    GIVES(DECLINED, left_rs_local_update(local, task, decline, test, NULL));
    GIVES(DECLINED, left_rs_checkpoint_run(checkpoint, task, decline, test, NULL));
    OK(left_rs_job_faults_left(task, &left));
    CHECK(left == BUDGET);
    OK(left_rs_handle_update(handle, task, add, test, &(int){1}));
    OK(left_rs_local_update(local, task, add, test, &(int){1}));
    GIVES(BUDGET_EXHAUSTED, left_rs_checkpoint_run(checkpoint, task, add, test, &(int){1}));
    GIVES(BUDGET_EXHAUSTED, left_rs_local_update(local, task, add, test, &(int){1}));
    GIVES(BUDGET_EXHAUSTED, left_rs_handle_update(handle, task, add, test, &(int){1}));
    OK(left_rs_job_end(task));
    states_are(1, 1, 0);
    OK(left_rs_handle_counters(handle, &counters, sizeof counters));
    CHECK(counters.commits == 1 && counters.fault_reexecutions == 1);

    OK(left_rs_job_begin(task));
    OK(left_rs_checkpoint_run(checkpoint, task, add, test, NULL));
    OK(left_rs_handle_update_untested(handle, task, bump, NULL));
    OK(left_rs_handle_update_until(handle, task, add, test, &(int){1}, UINT64_MAX));
    GIVES(TIMED_OUT, left_rs_handle_update_until(handle, task, add, test, &(int){1}, 0));
    OK(left_rs_local_read(local, task, look, &value));
    CHECK(value == 1);
    OK(left_rs_job_end(task));
    OK(left_rs_updater_update(updater, add, test, &(int){1}));
    GIVES(BUDGET_EXHAUSTED, left_rs_updater_update(updater, add, test, &(int){2}));
    OK(left_rs_updater_counters(updater, &counters, sizeof counters));
    OK(left_rs_reader_read(reader, look, &value, NULL));
    CHECK(value == 4 && counters.commits == 1);
    states_are(4, 1, 1);
    OK(left_rs_task_report(task, &report, sizeof report));
    CHECK(report.jobs == 2 && report.faults >= 3 && !report.real_time);
    REFUSES_NULL("task", left_rs_job_begin(NULL));
    CHECK(allocator_calls == calls);

    OK(left_rs_task_free(new_task(0, 1)));
    CHECK(allocator_calls > calls); /* The counter does see the library. */
    return unused;
}
static void accesses_allocate_nothing(void) { on_a_thread(every_outcome); }

static void nulls_are_named(void) {
    left_rs_global *none = global;
    left_rs_task *no_task;
    REFUSES_NULL("initial", left_rs_global_new(NULL, 8, 8, NULL, &none));
    CHECK(none == NULL);
    OK(left_rs_global_free(none));
    REFUSES_NULL("out", left_rs_handle_new(global, NULL));
    REFUSES_NULL("name", left_rs_task_new(NULL, NULL, &no_task));
    REFUSES_NULL("handle", left_rs_handle_update(NULL, task, add, test, NULL));
    REFUSES_NULL("task", left_rs_local_update(local, NULL, add, test, NULL));
    REFUSES_NULL("body", left_rs_checkpoint_run(checkpoint, task, NULL, test, NULL));
    REFUSES_NULL("test", left_rs_updater_update(updater, add, NULL, NULL));
    REFUSES_NULL("change", left_rs_handle_update_untested(handle, task, NULL, NULL));
    REFUSES_NULL("look", left_rs_reader_read(reader, NULL, NULL, NULL));
    REFUSES_NULL("out", left_rs_reader_copy(reader, NULL, sizeof zero, NULL));
    REFUSES_NULL("out", left_rs_task_report(task, NULL, sizeof(left_rs_report)));
    REFUSES_NULL("visit", left_rs_preflight(NULL, NULL));
    for (left_rs_status code = 0; code <= LEFT_RS_OTHER_OWNER; code++)
        CHECK(strcmp(left_rs_status_message(code), left_rs_status_message(-1)) != 0);
}

static void bad_settings_name_their_cause(void) {
    left_rs_checkpoint *c;
    left_rs_local *l;
    left_rs_task *t;
    char byte;
    GIVES(INVALID_ARGUMENT, left_rs_checkpoint_new(&zero, 8, 24, &c)), SAYS("alignment 24");
    GIVES(INVALID_ARGUMENT, left_rs_checkpoint_new(&zero, 0, 8, &c)), SAYS("size 0");
    GIVES(INVALID_ARGUMENT, left_rs_checkpoint_new(&zero, SIZE_MAX, 8, &c));
    GIVES(OUT_OF_MEMORY, left_rs_checkpoint_new(&zero, SIZE_MAX / 4, 8, &c));
    GIVES(INVALID_ARGUMENT, left_rs_local_new(&zero, 8, 8, 0, 100, &l)), SAYS("ceiling 100");
    GIVES(INVALID_ARGUMENT, left_rs_reader_copy(reader, &byte, 1, NULL)), SAYS("size");

    left_rs_task_options options = {0};
    GIVES(INVALID_ARGUMENT, left_rs_task_new("t", &options, &t)), SAYS("_init");
    OK(left_rs_task_options_init(&options, sizeof options));
    options.retry = 2;
    GIVES(INVALID_ARGUMENT, left_rs_task_new("t", &options, &t)), SAYS("retry");
    options.retry = LEFT_RS_RETRY_REQUEUE;
    options.cpu = INT32_MAX;
    GIVES(NO_SUCH_CPU, left_rs_task_new("t", &options, &t)), SAYS("2147483647");

    left_rs_reader *readers[256];
    for (int i = 0; i < 255; i++)
        OK(left_rs_reader_new(global, &readers[i]));
    GIVES(CAPACITY, left_rs_reader_new(global, &readers[255])), SAYS("256");
    for (int i = 0; i < 256; i++)
        OK(left_rs_reader_free(readers[i]));

    left_rs_task *misfits[] = {new_task(1, 50), new_task(0, 51)};
    for (int i = 0; i < 2; i++) {
        OK(left_rs_job_begin(misfits[i]));
        CHECK(left_rs_local_update(local, misfits[i], add, test, NULL) ==
              (i ? LEFT_RS_ABOVE_CEILING : LEFT_RS_WRONG_CPU));
        OK(left_rs_job_end(misfits[i]));
        OK(left_rs_task_free(misfits[i]));
    }
}

static void a_newer_header_works(void) {
    struct {
        left_rs_task_options known;
        uint64_t added;
    } options = {.added = 7};
    left_rs_task *t;
    OK(left_rs_task_options_init((void *)&options, sizeof options));
    OK(left_rs_task_new("t", &options.known, &t));
    OK(left_rs_task_free(t));
    options.added = 1;
    GIVES(INVALID_ARGUMENT, left_rs_task_new("t", &options.known, &t)), SAYS("upgrade");

    left_rs_counters counters[2];
    memset(counters, 1, sizeof counters);
    OK(left_rs_handle_counters(handle, counters, sizeof *counters + 8));
    CHECK(counters[1].commits == 0 && counters[1].overtakes != 0);
}

static bool reenter(void *state, void *context) {
    long value;
    left_rs_counters counters;
    GIVES(NESTED, left_rs_handle_update(handle, task, add, test, NULL));
    GIVES(NESTED, left_rs_local_update(local, task, add, test, NULL));
    GIVES(NESTED, left_rs_checkpoint_run(checkpoint, task, add, test, NULL));
    GIVES(NESTED, left_rs_reader_read(reader, look, &value, NULL));
    GIVES(NESTED, left_rs_job_end(task));
    GIVES(NESTED, left_rs_handle_free(handle));
    GIVES(NESTED, left_rs_local_free(local));
    OK(left_rs_handle_counters(handle, &counters, sizeof counters));
    CHECK(!left_rs_is_stale());
    return add(state, context);
}

static void callbacks_cannot_reenter(void) {
    OK(left_rs_job_begin(task));
    GIVES(JOB_OPEN, left_rs_job_begin(task));
    GIVES(JOB_OPEN, left_rs_task_attach(task));
    GIVES(JOB_OPEN, left_rs_task_free(task));
    OK(left_rs_handle_update(handle, task, reenter, test, NULL));
    OK(left_rs_local_update(local, task, reenter, test, NULL));
    OK(left_rs_checkpoint_run(checkpoint, task, reenter, test, NULL));
    OK(left_rs_job_end(task));
    states_are(1, 1, 1);
}

/* Stops in the body until told to go on. The context says whether it should be stale by then. */
static bool stall(void *state, void *context) {
    sem_post(&inside);
    sem_wait(&resume);
    CHECK(left_rs_is_stale() == (context != NULL));
    return add(state, NULL);
}

static void *stalled_update(void *evicted) {
    OK(left_rs_job_begin(task));
    CHECK(left_rs_handle_update(handle, task, stall, test, evicted) ==
          (evicted ? LEFT_RS_EVICTED : LEFT_RS_OK));
    OK(left_rs_job_end(task));
    return NULL;
}

static void a_second_thread_is_refused(void) {
    pthread_t thread;
    left_rs_task *mine = new_task(0, 50);
    CHECK(pthread_create(&thread, NULL, stalled_update, NULL) == 0);
    sem_wait(&inside);
    GIVES(BUSY, left_rs_job_begin(task));
    GIVES(BUSY, left_rs_job_end(task));
    GIVES(BUSY, left_rs_task_free(task));
    GIVES(BUSY, left_rs_checkpoint_run(checkpoint, task, add, test, NULL));
    GIVES(BUSY, left_rs_handle_free(handle));
    OK(left_rs_job_begin(mine));
    GIVES(BUSY, left_rs_handle_update(handle, mine, add, test, NULL));
    states_are(0, 0, 0);
    sem_post(&resume);
    pthread_join(thread, NULL);
    OK(left_rs_handle_update(handle, mine, add, test, NULL));
    OK(left_rs_job_end(mine));
    OK(left_rs_task_free(mine));
    states_are(2, 0, 0);
}

static void a_stalled_update_is_evicted(void) {
    left_rs_global_options options;
    OK(left_rs_global_options_init(&options, sizeof options));
    options.overrun_limit_ns = 1000000;
    options.rejoin_limit = 0;
    tear_down();
    set_up(&options);
    pthread_t thread;
    left_rs_task *mine = new_task(0, 50);
    left_rs_handle *other;
    OK(left_rs_handle_new(global, &other));
    CHECK(pthread_create(&thread, NULL, stalled_update, &(int){0}) == 0);
    sem_wait(&inside);
    unsigned long calls = allocator_calls;
    OK(left_rs_job_begin(mine));
    OK(left_rs_handle_update(other, mine, add, test, NULL));
    OK(left_rs_job_end(mine));
    CHECK(allocator_calls == calls); /* Nor does waiting or evicting allocate. */
    sem_post(&resume);
    pthread_join(thread, NULL);
    states_are(1, 0, 0);
    OK(left_rs_handle_free(other));
    OK(left_rs_task_free(mine));
}

/* After the first commit, a spare that equals the state must have been copied. */
static void follow(const void *before, void *after, void *context) {
    (void)context;
    CHECK(*(const long *)before == 0 || *(long *)after != *(const long *)before);
    *(long *)after = *(const long *)before + 1;
}

static void replacing_copies_nothing_first(void) {
    OK(left_rs_job_begin(task));
    OK(left_rs_handle_replace(handle, task, follow, test, &(int){1}));
    GIVES(TIMED_OUT, left_rs_handle_replace_until(handle, task, follow, test, &(int){1}, 0));
    OK(left_rs_handle_replace_until(handle, task, follow, test, NULL, UINT64_MAX));
    REFUSES_NULL("fill", left_rs_handle_replace(handle, task, NULL, test, NULL));
    OK(left_rs_job_end(task));
    OK(left_rs_updater_replace(updater, follow, test, &(int){1}));
    states_are(3, 0, 0);
}

int main(void) {
    void (*const tests[])(void) = {
        accesses_allocate_nothing,   nulls_are_named,          bad_settings_name_their_cause,
        a_newer_header_works,        callbacks_cannot_reenter, a_second_thread_is_refused,
        a_stalled_update_is_evicted, replacing_copies_nothing_first,
    };
    const size_t count = sizeof tests / sizeof *tests;
    CHECK(sem_init(&inside, 0, 0) == 0 && sem_init(&resume, 0, 0) == 0);
    for (size_t i = 0; i < 2 * count; i++) {
        in_shared_memory = i >= count;
        set_up(NULL);
        tests[i % count]();
        tear_down();
    }
    printf("%zu tests passed, on the heap and in shared memory\n", count);
    return 0;
}
