/* peer NAME TURNS: the other process of interface/processes.rs. It takes the even turns, and is then
 * killed in the middle of an update. */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <stdalign.h>

#include "check.h"

typedef struct {
    uint64_t turn, sum;
} tally;

static bool take_turn(void *state, void *context) {
    tally *t = state;
    if (t->turn % 2 != 0) return false;
    t->turn += 1;
    if (t->turn > *(uint64_t *)context) raise(SIGKILL);
    t->sum += t->turn;
    return true;
}

static bool whole(const void *before, const void *after, void *context) {
    const tally *t = after;
    return (void)before, (void)context, t->sum == t->turn * (t->turn + 1) / 2;
}

int main(int count, char **arguments) {
    CHECK(count == 3);
    uint64_t turns = strtoull(arguments[2], NULL, 10);
    left_rs_shared_options options;
    left_rs_task_options task_options;
    left_rs_global *global;
    left_rs_handle *handle;
    left_rs_task *task;
    OK(left_rs_shared_options_init(&options, sizeof options));
    options.schema = "Tally v1";
    OK(left_rs_shared_open_or_create(arguments[1], &(tally){0, 0}, sizeof(tally), alignof(tally),
                                     &options, &global));
    OK(left_rs_handle_new(global, &handle));
    OK(left_rs_task_options_init(&task_options, sizeof task_options));
    task_options.period_ns = 200000;
    OK(left_rs_task_new("peer", &task_options, &task));
    puts("open"), fflush(stdout);
    for (;;) {
        OK(left_rs_job_begin_next(task));
        left_rs_status status = left_rs_handle_update(handle, task, take_turn, whole, &turns);
        CHECK(status == LEFT_RS_OK || status == LEFT_RS_DECLINED || status == LEFT_RS_EVICTED);
        OK(left_rs_job_end(task));
    }
}
