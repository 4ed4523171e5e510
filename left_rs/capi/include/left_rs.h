/* left-rs: fault-tolerant shared state for real-time Linux. MIT OR Apache-2.0.
 *
 * - A body may run more than once. Only its last run counts, and only after LEFT_RS_OK.
 * - A null pointer is an error, except as a context, to a free function, or where stated.
 * - Any other pointer must be valid for the call. Nothing may race with freeing an object.
 * - A callback must return: no exception, longjmp or thread exit. It may call only
 *   left_rs_is_stale, left_rs_abandon, left_rs_task_report, left_rs_task_restart_window,
 *   left_rs_handle_counters and the two message functions. Other calls fail with LEFT_RS_NESTED.
 * - "Real-time safe" means no allocation, no free and no I/O.
 * - Times are in nanoseconds, and points in time are on CLOCK_MONOTONIC.
 */

#ifndef LEFT_RS_H
#define LEFT_RS_H

/* Generated. To refresh: LEFT_RS_WRITE_HEADER=1 cargo test -p left-rs-capi */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/**
 * Nothing to do.
 */
#define LEFT_RS_CHECK_OK 0

/**
 * Tasks run, but their timing may suffer; or the answer is unknown.
 */
#define LEFT_RS_CHECK_WARN 1

/**
 * Real-time tasks cannot start.
 */
#define LEFT_RS_CHECK_FAIL 2

/**
 * After a fault, keep the place in the queue and run again.
 */
#define LEFT_RS_RETRY_IN_PLACE 0

/**
 * After a fault, leave, let more urgent jobs of the core run, and join again.
 */
#define LEFT_RS_RETRY_REQUEUE 1

/**
 * Requeue, and also leave the queue while waiting if a more urgent job of the core is released. It
 * cannot be combined with `boost`.
 */
#define LEFT_RS_RETRY_YIELD 3

/**
 * After an overrun, leave out the releases that have passed, and go on with the next one.
 */
#define LEFT_RS_OVERRUN_SKIP 0

/**
 * After an overrun, run a job for each release that has passed, back to back.
 */
#define LEFT_RS_OVERRUN_CATCH_UP 1

/**
 * The task has a lender unless it is best-effort.
 */
#define LEFT_RS_LENDER_DEFAULT 0

/**
 * The task has a lender.
 */
#define LEFT_RS_LENDER_ON 1

/**
 * The task has no lender, so making it starts no thread.
 */
#define LEFT_RS_LENDER_OFF 2

/**
 * A task's own state, changed in sections that are rolled back if they fail their test.
 */
typedef struct left_rs_checkpoint left_rs_checkpoint;

/**
 * A limit on how long an idle CPU may take to wake. It holds until it is freed.
 */
typedef struct left_rs_cpu_latency left_rs_cpu_latency;

/**
 * State that tasks on several cores update. Any thread may make handles, updaters and readers.
 */
typedef struct left_rs_global left_rs_global;

/**
 * One task's right to update a global resource.
 */
typedef struct left_rs_handle left_rs_handle;

/**
 * State that the tasks of one core share, under the priority ceiling protocol. They all use the
 * same pointer.
 */
typedef struct left_rs_local left_rs_local;

/**
 * One thread's right to read a global resource. A read needs no job, waits for nobody and delays
 * nobody.
 */
typedef struct left_rs_reader left_rs_reader;

/**
 * A thread's real-time settings and its open job. While a job is open, the task belongs to the
 * thread that began it.
 */
typedef struct left_rs_task left_rs_task;

/**
 * An ordinary thread's right to update a global resource. It never delays a task, and can starve.
 */
typedef struct left_rs_updater left_rs_updater;

/**
 * `LEFT_RS_OK`, or why a call did nothing. Later releases may add codes.
 */
typedef int32_t left_rs_status;

/**
 * Changes `state`, a private copy, and returns true; or returns false to decline, which is no
 * fault and is not retried. It may run more than once.
 */
typedef bool (*left_rs_body)(void *state, void *context);

/**
 * The acceptance test: true accepts the body's result, and false is a fault.
 */
typedef bool (*left_rs_test)(const void *before, const void *after, void *context);

/**
 * A global resource's settings. Start with `left_rs_global_options_init`.
 */
typedef struct {
  /**
   * Set by `left_rs_global_options_init`.
   */
  size_t struct_size;
  /**
   * Not 0: a waiter evicts a request that has held it up for this long.
   */
  uint64_t overrun_limit_ns;
  /**
   * How often an evicted update joins again before `LEFT_RS_EVICTED`. The default is 3.
   */
  uint64_t rejoin_limit;
} left_rs_global_options;

/**
 * A body that has no test and cannot decline. It may run more than once.
 */
typedef void (*left_rs_change)(void *state, void *context);

/**
 * A body that makes a whole new state. It must overwrite all of `after`, which holds some old state,
 * or one that failed its test. It may run more than once.
 */
typedef void (*left_rs_fill)(const void *before, void *after, void *context);

/**
 * What has happened to the updates made through one handle or updater.
 */
typedef struct {
  /**
   * Updates that changed the state.
   */
  uint64_t commits;
  /**
   * Commits made past an earlier request that had faulted or declined.
   */
  uint64_t overtakes;
  /**
   * Runs repeated after a fault.
   */
  uint64_t fault_reexecutions;
  /**
   * Runs repeated, at no charge, because another request committed first.
   */
  uint64_t data_reexecutions;
  /**
   * Requests that arrived during a round and waited for its end.
   */
  uint64_t synchronisation_waits;
  /**
   * Requests evicted for holding up the others.
   */
  uint64_t evictions;
  /**
   * The most rounds that one request saw.
   */
  uint64_t worst_rounds;
  /**
   * Times that a request gave its place up to a more urgent job, under `LEFT_RS_RETRY_YIELD`.
   */
  uint64_t yields;
} left_rs_counters;

/**
 * When a job was due, and when it ran.
 */
typedef struct {
  /**
   * The point in time at which the job was due to start. An untimed job from
   * `left_rs_job_begin` does not know, and gives the present.
   */
  uint64_t release_ns;
  /**
   * The point in time by which it should end, or 0 if it has no deadline.
   */
  uint64_t deadline_ns;
  /**
   * The task's period, or 0 if the job was not released periodically.
   */
  uint64_t period_ns;
  /**
   * The time from the release until the thread ran.
   */
  uint64_t latency_ns;
  /**
   * How many periodic releases were left out just before this one.
   */
  uint64_t skipped_releases;
} left_rs_timing;

/**
 * Looks at the state, once. It must neither change it nor keep the pointer.
 */
typedef void (*left_rs_look)(const void *state, void *context);

/**
 * One finding about the machine. Later releases may add fields at the end.
 */
typedef struct {
  /**
   * A stable name, such as `sched-fifo`.
   */
  const char *name;
  /**
   * What was found.
   */
  const char *detail;
  /**
   * What to do about it. Empty if nothing.
   */
  const char *fix;
  /**
   * One of the `LEFT_RS_CHECK_` constants.
   */
  int32_t level;
} left_rs_check;

/**
 * Receives a finding, which lasts, with its strings, only for the call.
 */
typedef void (*left_rs_visit)(const left_rs_check *check, void *context);

/**
 * How a time is distributed over the jobs of a window. Each figure is rounded up, by at most 1/16.
 * All are 0 while the window has no job. This struct never grows.
 */
typedef struct {
  /**
   * Half of the jobs took no longer than this.
   */
  uint64_t p50_ns;
  /**
   * 90 % took no longer.
   */
  uint64_t p90_ns;
  /**
   * 99 % took no longer.
   */
  uint64_t p99_ns;
  /**
   * 99.9 % took no longer.
   */
  uint64_t p999_ns;
  /**
   * None took longer.
   */
  uint64_t max_ns;
} left_rs_percentiles;

/**
 * What has happened to a task so far.
 */
typedef struct {
  /**
   * 1 if the thread is now pinned and has its real-time priority. If 0, no time bound holds.
   */
  uint64_t real_time;
  /**
   * Jobs that have ended.
   */
  uint64_t jobs;
  /**
   * Jobs that ended after their deadline. Also wake-ups that came after it, and so late that
   * `LEFT_RS_OVERRUN_SKIP` left their job out.
   */
  uint64_t deadline_misses;
  /**
   * Faults charged to the budgets of jobs that have ended.
   */
  uint64_t faults;
  /**
   * Waits for another task of the core to leave a critical section.
   */
  uint64_t gate_waits;
  /**
   * Jobs that gave such a wait up, or that were refused their boost.
   */
  uint64_t unprotected_jobs;
  /**
   * The longest time from a release until the thread ran, even if its job was then left out.
   */
  uint64_t worst_latency_ns;
  /**
   * The longest time from a release until its job ended.
   */
  uint64_t worst_response_ns;
  /**
   * The mean of that time.
   */
  uint64_t mean_response_ns;
  /**
   * Periodic jobs that ended after the next release was due. Under `LEFT_RS_OVERRUN_SKIP`, also
   * wake-ups that came a whole period late.
   */
  uint64_t overruns;
  /**
   * Releases left out under `LEFT_RS_OVERRUN_SKIP`.
   */
  uint64_t skipped_releases;
  /**
   * The timed jobs in the window: those that have ended since the task was made, or since
   * `left_rs_task_restart_window`.
   */
  uint64_t window_jobs;
  /**
   * The latencies of the jobs in the window.
   */
  left_rs_percentiles latency;
  /**
   * The response times of the jobs in the window.
   */
  left_rs_percentiles response;
  /**
   * Waits in which the task lent its priority to a member of the queue.
   */
  uint64_t priority_loans;
  /**
   * Waits that had a limit or could yield, and in which it had to lend without a lender.
   */
  uint64_t direct_loans;
} left_rs_report;

/**
 * A shared resource's settings. Start with `left_rs_shared_options_init`. All but
 * `allow_other_owner` and `schema` belong to the resource, and count only in the call that creates it.
 */
typedef struct {
  /**
   * Set by `left_rs_shared_options_init`.
   */
  size_t struct_size;
  /**
   * A waiter evicts a request that has held it up for this long, so this is what a stopped process
   * costs the others. It cannot be 0. The default is 10 ms.
   */
  uint64_t overrun_limit_ns;
  /**
   * How often an evicted update joins again before `LEFT_RS_EVICTED`. The default is 3.
   */
  uint64_t rejoin_limit;
  /**
   * Room for so many handles and updaters, over all processes: 1 to 256. The default is 16.
   */
  uint32_t writers;
  /**
   * Room for so many readers, up to 256. The default is 16.
   */
  uint32_t readers;
  /**
   * The file's permissions, whatever the umask. The default, 0600, keeps other users out.
   */
  uint32_t mode;
  /**
   * Not 0: accept a resource that another user created.
   */
  uint32_t allow_other_owner;
  /**
   * A tag of up to 128 bytes of UTF-8 for what the state means, such as "Pose v2". Everyone who
   * opens the resource must give the same. The default, null, is the empty tag.
   */
  const char *schema;
  /**
   * The stored format: 2, the default, or 1 for sharing with programs that know only that. Waiters
   * lend no priority under format 1.
   */
  uint64_t format_version;
} left_rs_shared_options;

/**
 * A task's settings. Start with `left_rs_task_options_init`.
 */
typedef struct {
  /**
   * Set by `left_rs_task_options_init`.
   */
  size_t struct_size;
  /**
   * The kernel's number of the CPU to pin to. The default, -1, keeps the thread's affinity.
   */
  int32_t cpu;
  /**
   * The `SCHED_FIFO` priority, from 1 to 99. The default, 0, keeps the thread's own.
   */
  int32_t priority;
  /**
   * Not 0: no pinning, priority or gate, so no privileges are needed and no time bound holds.
   */
  uint32_t best_effort;
  /**
   * How many faults each job absorbs, over all its sections. The default is 0.
   */
  uint32_t fault_budget;
  /**
   * One of the `LEFT_RS_RETRY_` constants. The default is `LEFT_RS_RETRY_IN_PLACE`.
   */
  uint32_t retry;
  /**
   * Not 0: the priority to take, by system call, during each access. Use it if the core runs
   * more urgent code that is not inside a job.
   */
  int32_t boost;
  /**
   * Not 0: how long after its release a job is counted as late. The default is the period.
   */
  uint64_t deadline_ns;
  /**
   * Not 0: how long a job waits for a stalled task of its core before it runs unprotected.
   */
  uint64_t gate_limit_ns;
  /**
   * Not 0: how long a waiter spins before it sleeps. The default is 10 ms, or a quarter of
   * `RLIMIT_RTTIME` if that is less, and 2 us for a task that is not real-time.
   */
  uint64_t spin_limit_ns;
  /**
   * Must be 0.
   */
  uint64_t reserved;
  /**
   * Not 0: the time between the releases of `left_rs_job_begin_next`.
   */
  uint64_t period_ns;
  /**
   * Not 0: the point in time of the first periodic release. By default it comes at once. Give
   * several tasks points a little in the future, to fix their phases.
   */
  uint64_t start_ns;
  /**
   * One of the `LEFT_RS_OVERRUN_` constants. The default is `LEFT_RS_OVERRUN_SKIP`.
   */
  uint32_t overrun;
  /**
   * Not 0: if the priority or the boost is refused, run best-effort in place of giving
   * `LEFT_RS_NOT_PERMITTED`. The report's `real_time` tells which it was.
   */
  uint32_t best_effort_if_refused;
  /**
   * Not 0: jobs do not read the clock as they begin and end. The report then has no response
   * times, percentiles or deadline misses, and `deadline_ns` must be 0.
   */
  uint64_t untimed_jobs;
  /**
   * One of the `LEFT_RS_LENDER_` constants. A lender is a small thread that starts with the task.
   * It lends the task's priority to a preempted holder, while the task stays free to act on its
   * limits. Without one, no limit ends such a wait while the holder runs.
   */
  uint64_t lender;
} left_rs_task_options;

/**
 * The call succeeded.
 */
#define LEFT_RS_OK 0

/**
 * The body declined; the state is untouched.
 */
#define LEFT_RS_DECLINED 1

/**
 * The acceptance test failed with no fault budget left; the state is untouched.
 */
#define LEFT_RS_BUDGET_EXHAUSTED 2

/**
 * The update's deadline or the task's gate limit passed first; the state is untouched.
 */
#define LEFT_RS_TIMED_OUT 3

/**
 * The update was evicted too often: shorten it or raise the overrun limit.
 */
#define LEFT_RS_EVICTED 4

/**
 * A required argument is null.
 */
#define LEFT_RS_NULL_ARGUMENT 5

/**
 * An argument or an option has a value that cannot work.
 */
#define LEFT_RS_INVALID_ARGUMENT 6

/**
 * The library was called from inside a callback: sections do not nest.
 */
#define LEFT_RS_NESTED 7

/**
 * Another thread is using this object: give each thread its own.
 */
#define LEFT_RS_BUSY 8

/**
 * The task has no open job: call left_rs_job_begin first.
 */
#define LEFT_RS_NO_JOB 9

/**
 * The task has an open job: call left_rs_job_end first.
 */
#define LEFT_RS_JOB_OPEN 10

/**
 * The task is not pinned to the local resource's CPU.
 */
#define LEFT_RS_WRONG_CPU 11

/**
 * The task's priority is above the local resource's ceiling.
 */
#define LEFT_RS_ABOVE_CEILING 12

/**
 * Real-time scheduling was refused: grant it, or choose to run best-effort.
 */
#define LEFT_RS_NOT_PERMITTED 13

/**
 * The CPU does not exist, is offline or is outside the cpuset.
 */
#define LEFT_RS_NO_SUCH_CPU 14

/**
 * Locked memory would pass RLIMIT_MEMLOCK.
 */
#define LEFT_RS_MEMORY_LOCK_LIMIT 15

/**
 * The resource has all the handles or readers that it can take.
 */
#define LEFT_RS_CAPACITY 16

/**
 * There is not enough memory for a state of this size.
 */
#define LEFT_RS_OUT_OF_MEMORY 17

/**
 * The system refused.
 */
#define LEFT_RS_SYSTEM 18

/**
 * left-rs panicked: it has a bug, or a shared resource's memory was overwritten.
 */
#define LEFT_RS_INTERNAL 19

/**
 * There is no shared resource of this name.
 */
#define LEFT_RS_NO_SUCH_RESOURCE 20

/**
 * What has this name is not the shared resource that was asked for. It is left alone.
 */
#define LEFT_RS_INCOMPATIBLE 21

/**
 * The shared resource belongs to another user.
 */
#define LEFT_RS_OTHER_OWNER 22

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * In any callback: once the callback returns, the call that ran it ends with `LEFT_RS_DECLINED`.
 * The state is untouched, no fault is charged, and nothing runs again. This is for carrying an
 * exception around the library, and like throwing one it allocates. Elsewhere it does nothing.
 */
void left_rs_abandon(void);

/**
 * In a `left_rs_body` on a global resource: whether this run can no longer commit. A long body may
 * then return at once, and will run again. False anywhere else. Real-time safe.
 */
bool left_rs_is_stale(void);

/**
 * Makes a checkpointed state, from a state as for `left_rs_global_new`.
 */
left_rs_status left_rs_checkpoint_new(const void *initial,
                                      size_t size,
                                      size_t alignment,
                                      left_rs_checkpoint **out);

/**
 * As `left_rs_handle_update`, but it never waits and can be preempted. Real-time safe.
 */
left_rs_status left_rs_checkpoint_run(const left_rs_checkpoint *checkpoint,
                                      const left_rs_task *task,
                                      left_rs_body body,
                                      left_rs_test test,
                                      void *context);

/**
 * Copies the last accepted state to `out`. `size` must be the state's size. Real-time safe.
 */
left_rs_status left_rs_checkpoint_copy(const left_rs_checkpoint *checkpoint,
                                       void *out,
                                       size_t size);

/**
 * Frees a checkpointed state.
 */
left_rs_status left_rs_checkpoint_free(left_rs_checkpoint *checkpoint);

/**
 * Fills `out` with the defaults. `size` is `sizeof *out`.
 */
left_rs_status left_rs_global_options_init(left_rs_global_options *out, size_t size);

/**
 * Makes a resource that starts as a copy of the `size` bytes at `initial`. Give `sizeof` and
 * `alignof` of a type that `memcpy` can copy. `options` may be null, for the defaults.
 */
left_rs_status left_rs_global_new(const void *initial,
                                  size_t size,
                                  size_t alignment,
                                  const left_rs_global_options *options,
                                  left_rs_global **out);

/**
 * Frees the resource. Its handles, updaters and readers keep the state alive and go on working.
 */
left_rs_status left_rs_global_free(left_rs_global *global);

/**
 * Makes a handle and its buffers. A resource takes 256 handles and updaters together, and a shared
 * one as many as its `writers`.
 */
left_rs_status left_rs_handle_new(const left_rs_global *global, left_rs_handle **out);

/**
 * In the task's open job, runs `body` on a copy of the state and commits it if `test` accepts.
 * After a fault the job's budget is charged and the body runs again. Unless the result is
 * `LEFT_RS_OK`, the state is untouched.
 *
 * Real-time safe. Uncontended, it makes no system call and reads no clock. A request with `n - 1`
 * faults and `m` requests ahead of it takes at most `n + m + 1` executions.
 */
left_rs_status left_rs_handle_update(const left_rs_handle *handle,
                                     const left_rs_task *task,
                                     left_rs_body body,
                                     left_rs_test test,
                                     void *context);

/**
 * As `left_rs_handle_update`, but gives `LEFT_RS_TIMED_OUT` if it would wait or run again after
 * `deadline_ns`. A running body is never interrupted.
 */
left_rs_status left_rs_handle_update_until(const left_rs_handle *handle,
                                           const left_rs_task *task,
                                           left_rs_body body,
                                           left_rs_test test,
                                           void *context,
                                           uint64_t deadline_ns);

/**
 * As `left_rs_handle_update`, with no test. It cannot fault, so nobody behind it runs beside it.
 */
left_rs_status left_rs_handle_update_untested(const left_rs_handle *handle,
                                              const left_rs_task *task,
                                              left_rs_change change,
                                              void *context);

/**
 * As `left_rs_handle_update`, for a whole new value: nothing is copied first.
 */
left_rs_status left_rs_handle_replace(const left_rs_handle *handle,
                                      const left_rs_task *task,
                                      left_rs_fill fill,
                                      left_rs_test test,
                                      void *context);

/**
 * As `left_rs_handle_replace`, with a deadline as for `left_rs_handle_update_until`.
 */
left_rs_status left_rs_handle_replace_until(const left_rs_handle *handle,
                                            const left_rs_task *task,
                                            left_rs_fill fill,
                                            left_rs_test test,
                                            void *context,
                                            uint64_t deadline_ns);

/**
 * Copies the counts, from any thread at any time. `size` is `sizeof *out`. Real-time safe.
 */
left_rs_status left_rs_handle_counters(const left_rs_handle *handle,
                                       left_rs_counters *out,
                                       size_t size);

/**
 * Frees a handle. This takes a lock: do it outside jobs.
 */
left_rs_status left_rs_handle_free(left_rs_handle *handle);

/**
 * Opens a job with a full fault budget. It reads the clock, and waits if a less urgent task of the
 * core is in a critical section. It attaches the thread if need be, and after that is real-time
 * safe.
 */
left_rs_status left_rs_job_begin(const left_rs_task *task);

/**
 * As `left_rs_job_begin`, for a job that was due at `release_ns`, so that its latency and its
 * response time include the wake-up. It does not sleep until then.
 */
left_rs_status left_rs_job_begin_at(const left_rs_task *task, uint64_t release_ns);

/**
 * Sleeps until the task's next periodic release, and then does as `left_rs_job_begin_at`. Releases
 * lie `period_ns` apart and do not drift, and `overrun` says what follows a late job. A signal does
 * not end the sleep.
 */
left_rs_status left_rs_job_begin_next(const left_rs_task *task);

/**
 * In a job from `left_rs_job_begin_next`: moves the next release, and with it all later ones. A
 * positive shift makes it later. Calls in one job add up. Use it to follow another clock. For the
 * analysis, the task's period is the shortest time between two releases. Real-time safe.
 */
left_rs_status left_rs_job_shift_next_release(const left_rs_task *task, int64_t shift_ns);

/**
 * In a job from `left_rs_job_begin_next`: changes the task's period. The next release comes
 * `period_ns` after this job's. Real-time safe.
 */
left_rs_status left_rs_job_set_period(const left_rs_task *task, uint64_t period_ns);

/**
 * Copies the open job's timing. `size` is `sizeof *out`. Real-time safe.
 */
left_rs_status left_rs_job_timing(const left_rs_task *task, left_rs_timing *out, size_t size);

/**
 * How many more faults the open job can absorb. Real-time safe.
 */
left_rs_status left_rs_job_faults_left(const left_rs_task *task, uint32_t *out);

/**
 * Ends the job that this thread began, and records its response time. Real-time safe.
 */
left_rs_status left_rs_job_end(const left_rs_task *task);

/**
 * Makes a local resource, from a state as for `left_rs_global_new`. `ceiling` is the priority of
 * the most urgent task that will use it.
 */
left_rs_status left_rs_local_new(const void *initial,
                                 size_t size,
                                 size_t alignment,
                                 int32_t cpu,
                                 int32_t ceiling,
                                 left_rs_local **out);

/**
 * As `left_rs_handle_update`, under the resource's lock. Real-time safe.
 */
left_rs_status left_rs_local_update(const left_rs_local *local,
                                    const left_rs_task *task,
                                    left_rs_body body,
                                    left_rs_test test,
                                    void *context);

/**
 * Runs `look` on the state, in the task's open job and under the lock. Real-time safe.
 */
left_rs_status left_rs_local_read(const left_rs_local *local,
                                  const left_rs_task *task,
                                  left_rs_look look,
                                  void *context);

/**
 * Copies the state to `out` from any thread, with no job. `size` must be the state's size. It
 * blocks the tasks outside the analysis: use it before they start and after they stop.
 */
left_rs_status left_rs_local_inspect(const left_rs_local *local, void *out, size_t size);

/**
 * Frees a local resource. Every thread must have finished with it: that is not checked.
 */
left_rs_status left_rs_local_free(left_rs_local *local);

/**
 * Checks whether the machine is fit for real-time work, and calls `visit` with each finding. It
 * changes nothing.
 */
left_rs_status left_rs_preflight(left_rs_visit visit, void *context);

/**
 * Whether a task could have this `SCHED_FIFO` priority. After `LEFT_RS_NOT_PERMITTED`, best-effort
 * tasks still work. The caller's own priority stays as it is.
 */
left_rs_status left_rs_check_priority(int32_t priority);

/**
 * Writes the numbers of the CPUs that a task can be pinned to, isolated ones included, up to
 * `capacity` of them. `count` gets how many there are, which may be more.
 */
left_rs_status left_rs_usable_cpus(int32_t *cpus, size_t capacity, size_t *count);

/**
 * Locks all of the process's memory into RAM, now and from now on. Call it once, before starting
 * threads.
 */
left_rs_status left_rs_lock_memory(void);

/**
 * Keeps every CPU of the machine out of the idle states that take longer than `limit_ns` to wake
 * from. 0 keeps idle CPUs polling. It needs the right to write `/dev/cpu_dma_latency`.
 */
left_rs_status left_rs_cpu_latency_new(uint64_t limit_ns, left_rs_cpu_latency **out);

/**
 * Ends the limit.
 */
left_rs_status left_rs_cpu_latency_free(left_rs_cpu_latency *limit);

/**
 * The cause of this thread's last failed call and, for set-up, the cure. Empty if none has failed.
 * The text lasts until the thread's next failure or its end. Real-time safe.
 */
const char *left_rs_last_error(void);

/**
 * Makes a reader. A resource takes 256, and a shared one as many as its `readers`.
 */
left_rs_status left_rs_reader_new(const left_rs_global *global, left_rs_reader **out);

/**
 * Runs `look` on the latest committed state, without a copy. `commit`, unless null, gets the number
 * of commits that led to that state. Real-time safe.
 */
left_rs_status left_rs_reader_read(const left_rs_reader *reader,
                                   left_rs_look look,
                                   void *context,
                                   uint64_t *commit);

/**
 * As `left_rs_reader_read`, but copies the state to `out`. `size` must be the state's size.
 */
left_rs_status left_rs_reader_copy(const left_rs_reader *reader,
                                   void *out,
                                   size_t size,
                                   uint64_t *commit);

/**
 * Frees a reader. This takes a lock: do it outside jobs.
 */
left_rs_status left_rs_reader_free(left_rs_reader *reader);

/**
 * Copies the task's figures, from any thread at any time. `size` is `sizeof *out`. Real-time safe,
 * but it takes microseconds and makes a few system calls that do not block.
 */
left_rs_status left_rs_task_report(const left_rs_task *task, left_rs_report *out, size_t size);

/**
 * Starts a new window for the report's percentiles, from any thread at any time. The other figures
 * go on counting. Real-time safe.
 */
left_rs_status left_rs_task_restart_window(const left_rs_task *task);

/**
 * Fills `out` with the defaults. `size` is `sizeof *out`.
 */
left_rs_status left_rs_shared_options_init(left_rs_shared_options *out, size_t size);

/**
 * Opens the global resource that processes share under `name`. If there is none, it is created from
 * a state as for `left_rs_global_new`. If several processes do that at once, all get the same one.
 * The state must hold no pointer. `options` may be null, for the defaults.
 *
 * Any of the processes may be killed at any instruction, and the state is then the last commit.
 * `left_rs_global_free` leaves the state in place. A handle, updater or reader belongs to the
 * process that made it: after a `fork`, the child makes its own.
 */
left_rs_status left_rs_shared_open_or_create(const char *name,
                                             const void *initial,
                                             size_t size,
                                             size_t alignment,
                                             const left_rs_shared_options *options,
                                             left_rs_global **out);

/**
 * As `left_rs_shared_open_or_create`, but gives `LEFT_RS_NO_SUCH_RESOURCE` if there is none.
 */
left_rs_status left_rs_shared_open(const char *name,
                                   size_t size,
                                   size_t alignment,
                                   const left_rs_shared_options *options,
                                   left_rs_global **out);

/**
 * Removes a shared resource's name. Those who have the resource open keep it.
 */
left_rs_status left_rs_shared_remove(const char *name);

/**
 * What a code means, as a string that is never freed. Real-time safe.
 */
const char *left_rs_status_message(left_rs_status status);

/**
 * Prepares a task, on any thread. `options` may be null, for the defaults.
 */
left_rs_status left_rs_task_new(const char *name,
                                const left_rs_task_options *options,
                                left_rs_task **out);

/**
 * Adopts the calling thread: gives it the task's CPU and priority. It allocates only if it fails,
 * and the thread is then as it was. Call it again if something else changes either setting.
 */
left_rs_status left_rs_task_attach(const left_rs_task *task);

/**
 * Returns the calling thread to how it was before it first attached: its policy and priority if the
 * task has a priority, and its affinity if the task has a CPU. The next job attaches it again.
 *
 * It does nothing if no thread is attached, and gives `LEFT_RS_INVALID_ARGUMENT` if another is. It
 * allocates only if it fails.
 */
left_rs_status left_rs_task_detach(const left_rs_task *task);

/**
 * Frees a task that has no open job. Unless it was detached, its thread keeps its CPU and its
 * priority.
 */
left_rs_status left_rs_task_free(left_rs_task *task);

/**
 * Fills `out` with the defaults. `size` is `sizeof *out`.
 */
left_rs_status left_rs_task_options_init(left_rs_task_options *out, size_t size);

/**
 * Makes an updater. Each of its updates absorbs `fault_budget` faults, and gives up after
 * `timeout_ns`.
 */
left_rs_status left_rs_updater_new(const left_rs_global *global,
                                   uint64_t timeout_ns,
                                   uint32_t fault_budget,
                                   left_rs_updater **out);

/**
 * As `left_rs_handle_update`, with no task and no time bound. It reads the clock and may sleep.
 */
left_rs_status left_rs_updater_update(const left_rs_updater *updater,
                                      left_rs_body body,
                                      left_rs_test test,
                                      void *context);

/**
 * As `left_rs_updater_update`, for a whole new value: nothing is copied first.
 */
left_rs_status left_rs_updater_replace(const left_rs_updater *updater,
                                       left_rs_fill fill,
                                       left_rs_test test,
                                       void *context);

/**
 * Copies the counts, between updates. `size` is `sizeof *out`.
 */
left_rs_status left_rs_updater_counters(const left_rs_updater *updater,
                                        left_rs_counters *out,
                                        size_t size);

/**
 * Frees an updater.
 */
left_rs_status left_rs_updater_free(left_rs_updater *updater);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* LEFT_RS_H */
