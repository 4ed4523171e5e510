/* left-rs: fault-tolerant shared state for real-time Linux. MIT OR Apache-2.0.
 *
 * - A body may run more than once. Only its last run counts, and only after LEFT_RS_OK.
 * - A null pointer is an error, except as a context, to a free function, or where stated.
 * - Any other pointer must be valid for the call. Nothing may race with freeing an object.
 * - A callback must return: no exception, longjmp or thread exit. It may call only
 *   left_rs_is_stale, left_rs_abandon, left_rs_task_report, left_rs_handle_counters and the two
 *   message functions. Other calls fail with LEFT_RS_NESTED.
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
 * A task's own state, changed in sections that are rolled back if they fail their test.
 */
typedef struct left_rs_checkpoint left_rs_checkpoint;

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
} left_rs_counters;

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
   * Not 0: how long after its release a job is counted as late.
   */
  uint64_t deadline_ns;
  /**
   * Not 0: how long a job waits for a stalled task of its core before it runs unprotected.
   */
  uint64_t gate_limit_ns;
  /**
   * Not 0: how long a waiter spins before it sleeps, in place of 10 ms (2 us if not real-time).
   */
  uint64_t spin_limit_ns;
} left_rs_task_options;

/**
 * What has happened to a task so far.
 */
typedef struct {
  /**
   * 1 if the thread is pinned and has a real-time priority. If 0, no time bound holds.
   */
  uint64_t real_time;
  /**
   * Jobs that have ended.
   */
  uint64_t jobs;
  /**
   * Jobs that ended after their deadline.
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
   * Jobs that gave such a wait up.
   */
  uint64_t unprotected_jobs;
  /**
   * The longest time from a release until its job was begun.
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
} left_rs_report;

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
 * The deadline passed before the update could commit; the state is untouched.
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
 * left-rs has a bug: please report it.
 */
#define LEFT_RS_INTERNAL 19

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * The cause of this thread's last failed call and, for set-up, the cure. Empty if none has failed.
 * The text lasts until the thread's next failure or its end. Real-time safe.
 */
const char *left_rs_last_error(void);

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
 * Makes a handle and its buffers. A resource takes 256 handles and updaters together.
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
 * Makes a reader. A resource takes 256.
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
 * What a code means, as a string that is never freed. Real-time safe.
 */
const char *left_rs_status_message(left_rs_status status);

/**
 * Fills `out` with the defaults. `size` is `sizeof *out`.
 */
left_rs_status left_rs_task_options_init(left_rs_task_options *out, size_t size);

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
 * Copies the task's figures, from any thread at any time. `size` is `sizeof *out`. Real-time safe.
 */
left_rs_status left_rs_task_report(const left_rs_task *task, left_rs_report *out, size_t size);

/**
 * Frees a task that has no open job. Its thread keeps its CPU and its priority.
 */
left_rs_status left_rs_task_free(left_rs_task *task);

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
 * How many more faults the open job can absorb. Real-time safe.
 */
left_rs_status left_rs_job_faults_left(const left_rs_task *task, uint32_t *out);

/**
 * Ends the job that this thread began, and records its response time. Real-time safe.
 */
left_rs_status left_rs_job_end(const left_rs_task *task);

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
